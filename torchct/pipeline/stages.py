"""A method, made for the scan at hand, and called as it says it needs to be."""

import inspect
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchct._needs import Needs
from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.methods.image_pwls import volume_reach
from torchct.noise.models import ExponentialNoise
from torchct.objectives.penalties import Penalty
from torchct.operators.projector import Projector
from torchct.pipeline.recipes import Recipe
from torchct.pipeline.stack import Slices


@dataclass(frozen=True)
class Scene:
    """What a stage is made for. The scan's views are in order; `order` lists them as stored."""

    scan: Scan
    grid: Grid
    projector: Projector
    noise: ExponentialNoise | None
    wrap: bool
    order: Tensor
    device: torch.device
    dtype: torch.dtype

    def offered(self) -> dict[str, Any]:
        """To constructors that name them."""
        return {k: getattr(self, k) for k in ("scan", "grid", "projector", "noise", "wrap")}


@dataclass(frozen=True)
class Stage:
    """`beta` is None where the module keeps its own, or has none."""

    recipe: Recipe
    scene: Scene
    module: Any
    needs: Needs
    beta: Any = None

    @classmethod
    def made(cls, recipe: Recipe, scene: Scene, beta: Any = None) -> Self:
        module = recipe.make(scene.offered(), beta)
        if recipe.ready is None and isinstance(module, nn.Module):
            # Stages share the noise model, which keeps its own precision.
            module.to(scene.device, scene.dtype if scene.dtype == torch.float64 else None)
        return cls(recipe, scene, module, needs_of(module, recipe), beta)

    def at(self, beta: Any) -> Self:
        return self.made(self.recipe, self.scene, beta)

    @property
    def gives_images(self) -> bool:
        return self.needs.gives == "image"

    def __call__(self, slices: Slices, keep: slice = slice(None)) -> Tensor:
        given: dict[str, Any] = {"y": slices.y}
        if self.needs.takes == "weights" and not (slices.mask is slices.weights is None):
            given["weights"] = self._weights(slices)
        elif self.needs.takes == "mask" and slices.mask is not None:
            given["mask"] = slices.mask
        if self.gives_images and self.recipe.ready is not None:  # its scan is the user's own
            given = {name: t[..., self.scene.order.argsort(), :] for name, t in given.items()}
        y = given.pop("y")
        result = self.module(y, **given | ({"keep": keep} if self.needs.keeps else {}))
        expected = self.scene.grid.shape if self.gives_images else y.shape[-2:]
        if result.shape[-2:] != expected:
            raise ValueError(
                f"{self.recipe.name} returned {tuple(result.shape)}, but the {self.needs.gives} is"
                f' {tuple(expected)}. If it gives images, say so: needs = ct.Needs("image").'
            )
        return result if self.needs.keeps else result[..., keep, :, :]

    def _weights(self, slices: Slices) -> Tensor:
        weights, noise = slices.weights, self.scene.noise
        if weights is None and noise is None:
            raise ValueError(
                f"{self.recipe.name} needs weights, but no noise shows. State noise.f."
            )
        if weights is None and noise is not None:
            weights = noise.weights(slices.y, self.scene.wrap)
        assert weights is not None
        return weights if slices.mask is None else weights * slices.mask


def needs_of(module: Any, recipe: Recipe) -> Needs:
    """As the module states. One that does not goes by the names of its arguments, and its parts."""
    stated = getattr(module, "needs", None)
    if isinstance(stated, Needs) and not _has_later_forward(module):
        return stated
    takes = inspect.signature(getattr(module, "forward", module)).parameters
    if not isinstance(stated, Needs):
        parts = list(module.modules()) if isinstance(module, nn.Module) else []
        inner = [n for p in parts if isinstance(n := getattr(p, "needs", None), Needs)]
        reaches = [volume_reach(p) for p in parts if isinstance(p, Penalty)]
        has_images = recipe.ready is not None and any(n.gives == "image" for n in inner)
        stated = Needs(
            "image" if has_images else "sinogram",
            reach=max([0, *reaches, *(n.reach for n in inner)]),
        )
    return replace(
        stated,
        gives="image" if recipe.names("grid") or recipe.names("projector") else stated.gives,
        takes=next((name for name in ("weights", "mask") if name in takes), None),
        keeps="keep" in takes,
    )


def _has_later_forward(module: Any) -> bool:
    """A subclass's own `forward` need not take what its parent's needs say."""
    for members in map(vars, (module, *type(module).__mro__)):
        if "needs" in members or "forward" in members:
            return "needs" not in members
    return False
