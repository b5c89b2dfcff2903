"""Running a method on the whole of the pilot's data, as the run itself will."""

import time
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from torchct.methods.faint_details import FaintDetails
from torchct.methods.open_regions import beyond, central_fan
from torchct.methods.trial_solves import Settling, for_trials
from torchct.operators.redundancy import field_radius
from torchct.pipeline.pilot import Pilot
from torchct.pipeline.stack import Slices
from torchct.pipeline.stages import Stage
from torchct.solvers.solution import Iterate

_CHANCE = 9  # Noise seldom gives a squared residual above this many times its variance.
_SETTLED = 0.1  # of the image's whole change
_MOST_ITERATIONS, _MOST_IF_INCOMPLETE = 40, 500


@dataclass(frozen=True)
class Rehearsal:
    """What the pilot showed of a method at its settings.

    Attributes:
        seconds: the time that it took.
        iterations: those of an image PWLS, after which its image had stopped changing.
        misfit: the root mean square of the residual over the noise.
        unexplained: the share of the data's variance that is neither fitted nor noise.
        contrast: the share that a faint detail keeps, if the object has room for one.
        detail_width: that detail's diameter, in pixels.
    """

    seconds: float
    iterations: int
    misfit: float | None
    unexplained: float
    contrast: float | None
    detail_width: float


def rehearse(pilot: Pilot, stage: Stage, tries_details: bool) -> Rehearsal:
    """An image PWLS is solved only until its image settles."""
    scene = pilot.imaging(stage).scene
    fan = central_fan(scene.scan)
    in_field = ~beyond(scene.space, field_radius(fan)).to(scene.device)

    def middle(images: Tensor) -> Tensor:
        return images[len(images) // 2]

    def observe(iterate: Iterate) -> Tensor:
        return scene.cropped(middle(iterate.x))[in_field]

    watch = Settling(observe, _SETTLED)

    def run(data: Slices, most: int, is_done: Settling | None = None) -> Tensor:
        data = pilot.restored(data)
        if not stage.is_image_pwls:
            return pilot.images(stage, data)
        return pilot.solved(stage, data, partial(for_trials, most=most, is_done=is_done))[pilot.made]

    began, most = time.perf_counter(), _MOST_IF_INCOMPLETE if pilot.is_incomplete else _MOST_ITERATIONS
    images = run(pilot.data, most, watch)
    seconds = time.perf_counter() - began

    misfit, unexplained = _fit(pilot, pilot.projections(stage, images))

    details, contrast = FaintDetails(middle(images), fan, scene.grid), None
    if tries_details and details.image.any():
        rods = details.image.expand(*scene.space.shape)
        with_details = replace(pilot.data, y=pilot.data.y + scene.projector(rods))
        contrast = details.kept_in(middle(run(with_details, watch.iterations) - images))
    return Rehearsal(seconds, max(watch.iterations, 0), misfit, unexplained, contrast, details.width)


def _fit(pilot: Pilot, projections: Tensor) -> tuple[float | None, float]:
    """Return the misfit over the noise, and the share of the data's variance that exceeds it."""
    try:
        counted = pilot.weights > 0
    except ValueError:  # The data show no noise to compare with.
        return None, 0.0
    y, weights = pilot.data.y[pilot.judged][counted], pilot.weights[counted]
    squares = (projections[counted] - y).square()
    excess = (squares - _CHANCE / weights).relu().mean()
    return (weights * squares).mean().sqrt().item(), (excess / y.var()).nan_to_num(0).item()
