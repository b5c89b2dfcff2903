"""What a run's methods are made for: the scan, the grid, the noise and the object's reach."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct._parameters import channel_or_item
from torchct.corrections.alignment import Alignment
from torchct.corrections.truncation import Truncation, margins
from torchct.geometry.grid import Grid, VolumeGrid, with_slices
from torchct.geometry.scans import Scan
from torchct.geometry.values import detached
from torchct.geometry.volumetric import AnyGrid, AnyScan, ViewOrder, ray_heights
from torchct.io.placement import Placement
from torchct.noise.estimation import estimate_noise
from torchct.noise.hardening import BeamHardening
from torchct.noise.models import ExponentialNoise, reshaped
from torchct.objectives.likelihoods import PoissonCounts, poisson_counts
from torchct.operators.projector import Projector
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.orbit import Orbit
from torchct.pipeline.stream import Block, Stream, joined, surrounded, within

# An extension is a guess, so it should only settle what the measured rays leave open.
_EXTENSION_WEIGHT = 0.01


@dataclass(frozen=True)
class Setup:
    """A whole scan, or the part of it that sees a slab.

    Attributes:
        volume: the slices of the result, or of the slab.
        fan, plane: the scan and the grid of one slice, as a method gets them. The views are sorted
            by `order`, and both may have been widened for the object.
        in_3d: whether methods get the orbit's whole scan and a volume instead.
        span: a grid that holds the whole object. It has the plane's pixels if they are few enough.
        truncation: extends the views, if the object is wider than the detector.
        noise: the model for the views as they are stored; None if it is not known.
        noise_by_view: the model of some views, if it changes between them. Blocks must then be
            `weighted`, and `noise` is a typical view's.
        truth_at: gives some true slices, if the scan is simulated.
        from_counts: whether the data passed through counts, and the stages on them.
        offset: in channels, if it was found from the data.
        alignment: what `geometry.align` found. Without that key, the scan `may_be_aligned` by it.
        hardening: the curve that is undone, which `noise` follows.
        uncorrected: a measured scan's line integrals before they were mended, for the report.
    """

    orbit: Orbit
    volume: VolumeGrid
    placement: Placement
    settings: Settings
    order: ViewOrder
    fan: Scan
    plane: Grid
    in_3d: bool
    span: Grid
    truncation: Truncation | None = None
    noise: ExponentialNoise | None = None
    noise_by_view: Callable[[slice], ExponentialNoise] | None = None
    truth_at: Callable[[range], Tensor] | None = None
    from_counts: bool = False
    offset: float | None = None
    alignment: Alignment | None = None
    may_be_aligned: bool = False
    hardening: BeamHardening | None = None
    uncorrected: Stream | None = None

    @classmethod
    def of(
        cls, orbit: Orbit, volume: VolumeGrid, place: Placement, settings: Settings, **known: Any
    ) -> Self:
        order, plane = ViewOrder.of(orbit.scan), volume.plane()
        fan = replace(orbit.fan, angles=order.sort(orbit.fan.angles, -1))
        in_3d = orbit.tries_in_3d
        return cls(orbit, volume, place, settings, order, fan, plane, in_3d, plane, **known)

    @property
    def device(self) -> torch.device:
        return torch.device(self.settings.device or "cpu")

    @property
    def scan(self) -> AnyScan:
        is_one_row = self.orbit.has_depth and not self.in_3d
        return self.fan if is_one_row else self.orbit.scan_like(self.fan)

    @property
    def grid(self) -> AnyGrid:
        if not self.in_3d:
            return self.plane
        shape = self.volume.shape[0], *self.plane.shape
        return replace(self.volume, shape=shape, spacing=self.plane.spacing)

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.scan, self.grid, self.settings.projector.model)

    def offered(self) -> dict[str, Any]:
        """Return the arguments that a method's constructor gets, if it names them."""
        known: dict[str, Any] = {"scan": self.scan, "grid": self.grid, "projector": self.projector}
        # Even a thin holder leaves the volume, and so does all that a slab is cut from.
        known |= {"long_object": True} if self.in_3d else {}
        if self.settings.takes_counts and self._sorted_noise is not None:
            known["likelihood"] = poisson_counts(self._sorted_noise)
        return known | {"noise": self._sorted_noise, "wrap": self.order.wraps}

    def weights(self, block: Block) -> Tensor:
        """A ray that was rebuilt for metal's sake keeps the weight of its own reading."""
        weights = block.weights
        if weights is None:
            # If the method asked for no model, only masked samples call for one.
            noise = self._sorted_noise or estimate_noise(block.y, mask=block.mask)
            weights = noise.weights(block.with_metal, self.order.wraps)
        return weights if block.mask is None else weights * block.mask

    def as_counts(self, y: Tensor, excess: Tensor | None, stated: Any) -> Tensor:
        """Return the photons behind some views, which may be extended.

        Whatever the corrections did to y, the photons follow. Air reads as a `stated` likelihood
        says, or else as the noise shows.
        """
        is_extended = y.shape[-1] != self.fan.channels
        own = (
            PoissonCounts(stated.air)
            if isinstance(stated, PoissonCounts)
            else poisson_counts(self._noise_of(y))
        )
        counts = own.mean(y)
        if excess is not None:
            sides = margins(self.truncation) if self.truncation and is_extended else (0, 0)
            counts = counts - pad(excess, sides) * channel_or_item("air", own.air, y)
        return counts

    def as_factors(self, weights: Tensor, y: Tensor) -> Tensor:
        """Return what the weights add to those of the noise, which a likelihood has already."""
        return weights / self._noise_of(y).weights(y, self.order.wraps)

    def _noise_of(self, y: Tensor) -> Any:
        return (self if y.shape[-1] == self.fan.channels else self.extended())._sorted_noise

    def weighted(self, block: Block) -> Block:
        """Add the weights of `noise_by_view`, which would double the size of the stream."""
        if self.noise_by_view is None or block.weights is not None:
            return block
        noise, order = self.noise_by_view(block.views), self.order
        rows = (noise.weights(order.unsort(y), wrap=False) for y in block.with_metal.split(1))
        weights = (Block(order.sort(row), n) for n, row in enumerate(rows))
        return replace(block, weights=joined(weights, range(len(block.y))).y)

    def narrowed(self, slices: range) -> Self:
        """Return the setup of some slices of the whole, which may have a step or lie beyond it."""
        run = range(slices[0], slices[-1] + 1)
        orbit, slab = self.orbit.narrowed(with_slices(self.volume, run), run)
        slab = with_slices(slab, range(0, len(run), slices.step))
        return replace(self, orbit=orbit, volume=slab, in_3d=orbit.has_depth)

    def around(self, slices: range, margin: int) -> tuple[Self, slice]:
        """Return the setup of these slices and a margin, and the place of these slices in it."""
        if not margin:
            return self.narrowed(slices), slice(0, len(slices))
        wide = surrounded(slices, margin, self.volume.shape[0])
        return self.narrowed(wide), within(slices, wide)

    def slices_crossed(self, rows: range | None = None) -> range:
        """Return the slices that the rays of these rows cross, or of all rows."""
        part = slice(None) if rows is None else slice(rows.start, rows.stop)
        low, high = (t[part] for t in ray_heights(detached(self.orbit.scan), self.volume))
        return range(math.floor(low.min()), math.ceil(high.max()) + 1)

    @property
    def can_widen(self) -> bool:
        return self.span.spacing == self.plane.spacing

    def on_span(self) -> Self:
        return self if self.span == self.plane else replace(self, plane=self.span)

    def cropped(self, images: Tensor) -> Tensor:
        """Cut images on a wider grid down to the plane."""
        rows, columns = (
            slice((wide - own) // 2, (wide + own) // 2)
            for wide, own in zip(images.shape[-2:], self.plane.shape, strict=True)
        )
        return images[..., rows, columns]

    def extended(self) -> Self:
        """Return the setup for the views that `extend` gives."""
        if self.truncation is None:
            return self
        noise = self.noise and reshaped(self.noise, -1, self.fan.channels, self._continued)
        return replace(self, fan=self.truncation.scan, noise=noise, truncation=None)

    def extend(
        self, y: Tensor, weights: Tensor | None = None, model_error: float = 0.0
    ) -> dict[str, Tensor]:
        """Extend the views. The extension counts for little, even beside the model's error."""
        assert self.truncation is not None
        extended = {"y": self.truncation(y)[0]}
        if weights is None:
            return extended
        is_guessed = pad(torch.zeros_like(y[0, 0]), margins(self.truncation), value=1) > 0
        weights = self._continued(weights)
        lowered = _EXTENSION_WEIGHT * weights / (1 + weights * model_error**2)
        return extended | {"weights": lowered.where(is_guessed, weights)}

    def measured(self, views: Tensor) -> Tensor:
        """Cut views that may have been extended back to the detector's channels."""
        if self.truncation is None or views.shape[-1] == self.fan.channels:
            return views
        return views.narrow(-1, margins(self.truncation)[0], self.fan.channels)

    @cached_property
    def _sorted_noise(self) -> ExponentialNoise | None:
        if self.noise is None or self.order.indices is None:
            return self.noise
        return reshaped(self.noise, -2, len(self.fan.angles), self.order.sort)

    def _continued(self, values: Tensor) -> Tensor:
        """Repeat the first and the last channel over the extension."""
        assert self.truncation is not None
        before, after = margins(self.truncation)
        place = torch.arange(-before, self.fan.channels + after, device=values.device)
        return values[..., place.clamp(0, self.fan.channels - 1)]
