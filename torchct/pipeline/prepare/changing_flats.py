"""A beam that changes between one set of flats and the next."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchct._findings import doubt, note
from torchct.pipeline.prepare.flats import Flats
from torchct.pipeline.stream import Block

_CLEAR = 2.0  # times the variance that noise gives the difference of two sets
_FOLLOWS = 0.3  # of the difference, by which the views must change from first to last
_SUSPECT = 0.25  # of the beam
_FEWEST_VIEWS = 8


@dataclass(frozen=True)
class ChangingFlats:
    """The beam of each set of flats over that of their mean, as (sets, rows, channels).

    Attributes:
        times: for each set, how many views came before it.
    """

    beams: Tensor
    times: np.ndarray

    def during(self, block: Block) -> Tensor:
        """Return the beam of each view, linear in time between the sets."""
        views, beams = (
            np.arange(block.views.start, block.views.stop) + 0.5,
            self.beams[:, block.rows],
        )
        shares = np.stack([np.interp(views, self.times, own) for own in np.eye(len(beams))], 1)
        return torch.from_numpy(shares).to(block.y) @ beams.transpose(0, 1).to(block.y)


def changing_flats(flats: Flats, dark: Tensor, live: Tensor, middle: Block) -> ChangingFlats | None:
    """Return the change, if the flats come in sets that differ. `middle` holds a row's readings."""
    if flats.repeats is None or len(flats.repeats) < 2:
        return None
    dark, live = dark[:, 0].float(), live[:, 0]
    times = _times_by_the_views(flats, dark, live, middle) if flats.times is None else flats.times
    if times is None or len(when := np.unique(times)) < 2:
        return None
    sets = [flats.repeats[times == time] for time in when]
    means = torch.stack([own.mean(0) - dark for own in sets])
    beams = (means / (flats.repeats.mean(0) - dark)).where(live & (means > 0).all(0), 1)
    change = beams.diff(dim=0).square().mean().sqrt().item()
    if not change or _differ_by_noise_alone(sets, means, live):
        return None
    text = (
        f"The flats come in {len(when)} sets, which differ by {100 * change:.1f}% RMS. Each view's"
        " flat was interpolated between those before and after it."
    )
    if change > _SUSPECT:
        doubt(f"{text} Check that all of them show the open beam, with no sample in it.")
    else:
        note("found", text)
    return ChangingFlats(beams, when)


def _differ_by_noise_alone(sets: list[Tensor], means: Tensor, live: Tensor) -> bool:
    """Then their mean is the quietest flat. Sets of one frame show no noise to go by."""
    if min(map(len, sets)) < 2:
        return False
    noise = torch.stack([own.diff(dim=0).square().mean(0) / (2 * len(own)) for own in sets])
    return bool(means.var(0)[live].mean() < _CLEAR * noise.mean(0)[live].mean())


def _times_by_the_views(
    flats: Flats, dark: Tensor, live: Tensor, middle: Block
) -> np.ndarray | None:
    """Split flats where they jump, if the first views have the earlier beam and the last the later.

    Many files hold the flats from before and after a scan together, with nothing to tell them by.
    """
    assert flats.repeats is not None
    row, count = middle.first, middle.y.shape[1]
    if count != flats.shape[1] or count < _FEWEST_VIEWS or live[row].sum() < _FEWEST_VIEWS:
        return None

    def pattern(readings: Tensor) -> Tensor:
        """Slopes of the log leave out the exposure, and most of the object."""
        return (readings.detach() - dark[row])[:, live[row]].clamp(min=1e-6).log().diff().float()

    own = pattern(flats.repeats[:, row])
    split = int((jumps := own.diff(dim=0).square().mean(1)).argmax()) + 1
    if len(jumps) > 1 and jumps.max() <= _CLEAR * jumps.median():
        return None
    change, views = own[split:].mean(0) - own[:split].mean(0), pattern(middle.y[0])
    moved = views[-(count // 4) :].median(0).values - views[: count // 4].median(0).values
    if not (moved / change)[change.abs() > change.abs().median()].median() > _FOLLOWS:
        return None
    return np.repeat([0, count], [split, len(own) - split])
