"""The scan that a run starts from, whether measured or simulated, read a few slices at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from omegaconf import DictConfig
from torch import Tensor

from torchct._checks import one_of
from torchct.cli.building import build
from torchct.geometry.grid import Grid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import Scan
from torchct.io.calibration import load_calibration
from torchct.io.placement import Placement
from torchct.methods.filling import fill_masked
from torchct.methods.restoration import CrosstalkLikelihood, CrosstalkPWLS
from torchct.methods.streaming import stream_views
from torchct.noise.detector import Detector
from torchct.noise.hardening import BeamHardening
from torchct.noise.models import ElectronicNoise, ExponentialNoise
from torchct.operators.crosstalk import Crosstalk

_LEAST_COUNT = 0.5


@dataclass(frozen=True)
class Slices:
    """Line integrals (slices, views, channels), and what is known about them."""

    y: Tensor
    mask: Tensor | None = None  # False where y is filled in
    weights: Tensor | None = None  # if they are not the noise model's
    truth: Tensor | None = None  # on the grid, if simulated

    def map(self, change: Callable[[Tensor], Tensor]) -> "Slices":
        """Apply a change to all that is shaped like y."""
        y, mask, weights = (
            t if t is None else change(t) for t in (self.y, self.mask, self.weights)
        )
        assert y is not None
        return Slices(y, mask, weights, self.truth)

    def __getitem__(self, part: slice) -> "Slices":
        truth = None if self.truth is None else self.truth[part]
        return replace(self.map(lambda t: t[part]), truth=truth)


@dataclass
class Acquisition:
    name: str
    scan: Scan
    grid: Grid
    count: int  # of slices; or of a helical scan's rows
    load: Callable[[int, int], Slices]
    is_stack: bool
    placement: Placement
    noise: ExponentialNoise | None  # None: to be estimated
    helix: HelicalBeam | None = None
    notes: dict[str, Any] = field(default_factory=dict)  # what was found from the data
    truth_at: Callable[[Tensor], Tensor] | None = None  # of a helical phantom, by z


def stated_noise(config: DictConfig) -> ExponentialNoise | None:
    if config.calibration is not None:
        return load_calibration(str(config.calibration))
    return None if config.f is None else ExponentialNoise(config.f, config.eta)


class CountChain:
    """From photons to line integrals, through the config's stages."""

    def __init__(self, config: DictConfig, photons: Tensor, sigma: float | Tensor) -> None:
        """`photons` is (rows, 1, channels), before any crosstalk."""
        one_of("noise.weights", config.noise.weights, ("model", "counts"))
        self._config, self._photons, self._sigma = config, photons, sigma
        self.crosstalk = crosstalk_from(config.detector)

    def detector(self, rows: slice) -> Detector:
        curve = self._config.detector.hardening
        hardening = None if curve is None else BeamHardening(*map(list, curve))
        return Detector(self._photons[rows], self._sigma, 1.0, self.crosstalk, hardening)

    def noise(self) -> ElectronicNoise:
        return ElectronicNoise((1 / self._photons).mean((0, 1)), sigma=self._sigma)

    def __call__(self, counts: Tensor, rows: slice, mask: Tensor | None = None) -> Slices:
        detector = self.detector(rows)
        if mask is not None:
            air = detector._air(counts)
            counts = fill_masked(counts / air, mask) * air
        for name, settings in self._config.counts.items():
            stage = build(settings, {"detector": lambda: detector})
            restores = isinstance(stage, CrosstalkPWLS | CrosstalkLikelihood)
            if restores and self.crosstalk is None:
                raise ValueError(
                    f"counts={name} needs a crosstalk to undo: set detector.crosstalk."
                )
            counts = stage(counts) if restores else stream_views(stage, counts, views=2048)
        weights = detector.weights(counts) if self._config.noise.weights == "counts" else None
        return Slices(detector.line_integrals(counts, _LEAST_COUNT), mask, weights)


def crosstalk_from(config: DictConfig) -> Crosstalk | None:
    if not config.crosstalk:
        return None
    kernel = None if config.crosstalk is True else [list(row) for row in config.crosstalk]
    return Crosstalk(kernel, config.module and list(config.module))


def all_at_once(load: Callable[[int, int], Slices], count: int) -> Callable[[int, int], Slices]:
    """For rows that cannot be processed apart."""
    whole = cache(lambda: load(0, count))
    return lambda first, last: whole()[first:last]
