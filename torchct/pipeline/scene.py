"""What the stages are made for: the scan, the grid, and how far the object reaches beyond them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchct._parameters import with_setting
from torchct.corrections.truncation import Truncation, margins
from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ExponentialNoise
from torchct.operators.projector import Projector
from torchct.pipeline.slab import Slab
from torchct.pipeline.stack import Slices

# An extension is a guess: it should only hold what the measured rays leave open.
_EXTENSION_WEIGHT = 0.01


@dataclass(frozen=True)
class Scene:
    """The scan's views are in order; `order` lists them as stored.

    Attributes:
        span: a grid that holds the whole object. Its pixels are the grid's, if they are few enough.
        truncation: extends the views, if the object is wider than the detector.
        slab: makes the scan and the grid, which are of one slice, a `beam` and a `space` in 3D.
        model: the projector's.
    """

    scan: Scan
    grid: Grid
    model: str
    noise: ExponentialNoise | None
    wrap: bool
    order: Tensor
    device: torch.device
    dtype: torch.dtype
    span: Grid
    truncation: Truncation | None = None
    slab: Slab | None = None

    @property
    def beam(self) -> AnyScan:
        return self.slab.scan_like(self.scan) if self.slab else self.scan

    @property
    def space(self) -> AnyGrid:
        return self.slab.grid_like(self.grid) if self.slab else self.grid

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.beam, self.space, self.model)

    def offered(self) -> dict[str, Any]:
        """To constructors that name them."""
        known: dict[str, Any] = {"scan": self.beam, "grid": self.space, "projector": self.projector}
        # Even a thin holder leaves the volume, and so does all that a slab is cut from.
        known |= {"long_object": True} if self.slab else {}
        return known | {"noise": self.noise, "wrap": self.wrap}

    def weights(self, slices: Slices) -> Tensor:
        weights = slices.weights
        if weights is None:
            # If the method asked for no model, only masked samples call for one.
            noise = self.noise or estimate_noise(slices.y, mask=slices.mask)
            weights = noise.weights(slices.y, self.wrap)
        return weights if slices.mask is None else weights * slices.mask

    @property
    def can_widen(self) -> bool:
        return self.span.spacing == self.grid.spacing

    def on_span(self) -> Self:
        return self if self.span == self.grid else replace(self, grid=self.span)

    def extended(self) -> Self:
        """For the views that `extend` gives."""
        if self.truncation is None:
            return self
        noise = self.noise
        for name in "f", "eta", "sigma":
            value = getattr(noise, name, None)
            if noise and isinstance(value, Tensor) and value.shape[-1:] == (self.scan.channels,):
                noise = with_setting(noise, name, self._continued(value), may_be_zero=True)
        return replace(self, scan=self.truncation.scan, noise=noise, truncation=None)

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
        if self.truncation is None or views.shape[-1] == self.scan.channels:
            return views
        return views.narrow(-1, margins(self.truncation)[0], self.scan.channels)

    def cropped(self, images: Tensor) -> Tensor:
        """From a wider grid to this one."""
        rows, columns = (
            slice((wide - own) // 2, (wide + own) // 2)
            for wide, own in zip(images.shape[-2:], self.grid.shape, strict=True)
        )
        return images[..., rows, columns]

    def _continued(self, values: Tensor) -> Tensor:
        """Each end's value, over the extension."""
        assert self.truncation is not None
        before, after = margins(self.truncation)
        place = torch.arange(-before, self.scan.channels + after, device=values.device)
        return values[..., place.clamp(0, self.scan.channels - 1)]
