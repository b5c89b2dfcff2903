"""From an acquisition to images: the sinogram stages, the method, and FBP."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

from omegaconf import DictConfig
from torch import Tensor

from torchct.cli.acquisition import Acquisition, Slices
from torchct.cli.stages import Stage
from torchct.geometry.coverage import order_around
from torchct.geometry.scans import Scan
from torchct.methods.tuning import Risk
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ExponentialNoise
from torchct.operators.fbp import FBP
from torchct.operators.projector import Projector


@dataclass(frozen=True)
class Result:
    """For some slices."""

    images: Tensor
    sinograms: Tensor | None  # as they went into the last step
    baseline: Callable[[], Tensor]  # ramp FBP of the data
    truth: Tensor | None


class Pipeline:
    """All that is chosen from the data is chosen on the middle slice, whichever are asked for."""

    def __init__(self, config: DictConfig, acquisition: Acquisition) -> None:
        self.acquisition = acquisition
        self.count = acquisition.count
        self.placement = acquisition.placement
        self._config, self._loaded = config, lru_cache(1)(self._load)
        # Sinogram methods take neighbouring rows for neighbouring views.
        self._order = order_around(acquisition.scan.angles)
        self._in_order = bool((self._order.diff() == 1).all())
        scan: Scan = replace(acquisition.scan, angles=acquisition.scan.angles[self._order])
        offered: dict[str, Callable[[], Any]] = {
            "scan": lambda: scan,
            "grid": lambda: acquisition.grid,
            "projector": lambda: Projector(scan, acquisition.grid, config.projector.model),
            "noise": lambda: self.noise,
            "wrap": lambda: scan.full_circle and acquisition.helix is None,
        }
        self.stages = [
            Stage(settings, offered) for settings in (*config.sinogram.values(), config.method)
        ]
        self._fbp = FBP(scan, acquisition.grid, **config.fbp)
        self._ramp = FBP(scan, acquisition.grid)

    @cached_property
    def noise(self) -> ExponentialNoise:
        if self.acquisition.noise is None:
            pilot, keep = self._pilot()
            middle = pilot[keep]
            self.acquisition.noise = estimate_noise(middle.y, self._config.noise.eta, middle.mask)
        return self.acquisition.noise

    def choose_betas(self) -> None:
        for n, stage in enumerate(self.stages):
            if stage.is_auto:
                stage.choose(*self._judged(n))

    def risk(self) -> float:
        """The method's estimated mean squared error, which ranks the jobs of a sweep."""
        risk, *setting = self._judged(len(self.stages) - 1)
        return risk(self.stages[-1].trial(*setting), self.stages[-1].beta)  # type: ignore[arg-type]

    def __call__(self, first: int, last: int) -> Result:
        data, keep = self._around(first, last)
        *earlier, method = self.stages
        slices = self._through(earlier, data)
        result = method(slices, keep)
        sinograms = slices.y[keep] if method.gives_images else result
        return Result(
            result if method.gives_images else self._fbp(result),
            sinograms[:, self._order.argsort()] if self._config.write.sinogram else None,
            lambda: self._ramp(data.y[keep]),
            data[keep].truth,
        )

    def _judged(self, n: int) -> tuple[Risk, Slices, slice, Callable[[Tensor], Tensor]]:
        """Stage n is judged alone, since earlier stages leave the noise correlated."""
        pilot, keep = self._pilot()
        return Risk(pilot.y, self.noise, self._ramp, None, keep), pilot, keep, self._fbp

    def _through(self, stages: list[Stage], slices: Slices) -> Slices:
        for stage in stages:
            slices = replace(slices, y=stage(slices))
        return slices

    def _pilot(self) -> tuple[Slices, slice]:
        return self._around(self.acquisition.count // 2, self.acquisition.count // 2 + 1)

    def _around(self, first: int, last: int) -> tuple[Slices, slice]:
        """The slices with those that bear on them, and where they lie among these."""
        reach, total = sum(stage.reach() for stage in self.stages), self.acquisition.count
        low = max(0, min(first - reach, total - 2 * reach - 1))
        high = min(total, max(last + reach, 2 * reach + 1))
        return self._loaded(low, high), slice(first - low, last - low)

    def _load(self, first: int, last: int) -> Slices:
        slices = self.acquisition.load(first, last)
        return slices if self._in_order else slices.map(lambda t: t[:, self._order])
