"""Helical scans: by the wedge method, or rebinned to a stack of fan-beam sinograms."""

from dataclasses import replace
from functools import cached_property, partial

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchct.cli.acquisition import Acquisition, Slices
from torchct.cli.pipeline import Pipeline, Result
from torchct.geometry.helical import HelicalBeam
from torchct.io.placement import Placement
from torchct.methods.streaming import stream_views
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ExponentialNoise
from torchct.operators.fbp import FBP
from torchct.operators.rebinning import SliceRebinning
from torchct.operators.wedge import WedgeFBP


class WedgePipeline(Pipeline):
    """The stages run on the helical data, with the detector's rows for slices."""

    def __init__(self, config: DictConfig, acquisition: Acquisition, helix: HelicalBeam) -> None:
        super().__init__(config, acquisition)
        self._helix, self._z = helix, helix.slice_positions(config.helical.slice_spacing)
        self.count, self.placement = len(self._z), _placement(config, acquisition, helix)
        WedgeFBP(helix, acquisition.grid, self._z)  # refuses a pitch that leaves gaps
        if self.stages[-1].gives_images and not config.method._target_.endswith(FBP.__name__):
            raise ValueError("This method works slice by slice: add helical.reconstruction=rebin.")
        if config.write.sinogram:
            raise ValueError(
                "write.sinogram saves fan-beam sinograms: add helical.reconstruction=rebin."
            )

    def __call__(self, first: int, last: int) -> Result:
        z, truth_at = self._z[first:last], self.acquisition.truth_at
        wedge = partial(WedgeFBP, self._helix, self.acquisition.grid, z)
        return Result(
            wedge(self._config.fbp.window, self._config.fbp.cutoff)(self._restored),
            None,
            lambda: wedge()(self.acquisition.load(0, self._helix.rows).y),
            truth_at(z) if truth_at else None,
        )

    @cached_property
    def _restored(self) -> Tensor:
        data = self.acquisition.load(0, self._helix.rows)
        stages = [stage for stage in self.stages if not stage.gives_images]

        def restore(y: Tensor, views: Tensor) -> Tensor:
            return self._through(stages, data.map(lambda t: t[:, views[:, 0]])).y

        return stream_views(restore, data.y, torch.arange(self._helix.views)[:, None])

    def _load(self, first: int, last: int) -> Slices:
        """The middle turn, on which beta is chosen as if it were a circle."""
        turn = self._helix.views_per_turn
        if self._helix.views < turn:
            raise ValueError("Choosing from the data needs a whole turn. State noise.f and beta.")
        views = (self._helix.views // turn - 1) // 2 * turn + self._order
        return self.acquisition.load(first, last).map(lambda t: t[:, views])


def rebinned(config: DictConfig, acquisition: Acquisition, helix: HelicalBeam) -> Acquisition:
    z, data = helix.slice_positions(config.helical.slice_spacing), acquisition.load(0, helix.rows)
    middle = data[helix.rows // 2 : helix.rows // 2 + 1]
    noise = acquisition.noise or estimate_noise(middle.y, config.noise.eta, middle.mask)
    weights = data.weights
    if weights is None:
        weights = stream_views(partial(noise.weights, wrap=False), data.y)
    variance = 1 / (weights if data.mask is None else weights * data.mask).clamp(min=1e-6)

    def load(first: int, last: int) -> Slices:
        rebin = SliceRebinning(helix, z[first:last])
        truth = acquisition.truth_at(z[first:last]) if acquisition.truth_at else None
        return Slices(rebin(data.y), None, 1 / rebin.variance(variance), truth)

    # Methods that take no weights get the model, scaled by what rebinning averages away.
    sample = load(len(z) // 2, len(z) // 2 + 1)
    assert sample.weights is not None
    f = (1 / (sample.weights * (sample.y / noise.eta).exp())).median(1).values[0]
    noise, placement = ExponentialNoise(f, noise.eta), _placement(config, acquisition, helix)
    return replace(
        acquisition, count=len(z), load=load, placement=placement, noise=noise, helix=None
    )


def _placement(config: DictConfig, acquisition: Acquisition, helix: HelicalBeam) -> Placement:
    spacing = config.helical.slice_spacing or helix.row_width
    return Placement.centred(acquisition.grid, spacing, helix.slice_positions(spacing)[0].item())
