"""A method, made for the scan at hand, and called as it says it needs to be."""

import inspect
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchct._findings import doubt
from torchct._needs import Needs
from torchct.geometry.grid import Grid
from torchct.geometry.scans import Scan
from torchct.methods.image_pwls import volume_reach
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ExponentialNoise
from torchct.objectives.penalties import Penalty
from torchct.operators.projector import Projector
from torchct.operators.tomographic import TomographicOperator
from torchct.pipeline.recipes import IN_MEMORY, Recipe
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
    """A module, and how to call it.

    Attributes:
        as_stored: whether it holds a scan whose views are in the data's order, not sorted.
        beta: None where the module keeps its own, or has none.
    """

    recipe: Recipe
    scene: Scene
    module: Any
    needs: Needs
    as_stored: bool
    beta: Any = None

    @classmethod
    def made(cls, recipe: Recipe, scene: Scene, beta: Any = None) -> Self:
        module = recipe.make(scene.offered(), beta)
        if recipe.ready is None:
            _move_own_tensors(module, [*scene.offered().values(), *recipe.bound.values()], scene)
        needs = needs_of(module, recipe, scene)
        return cls(
            recipe, scene, module, needs, _fits_as_stored(module, needs, recipe, scene), beta
        )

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
        if self.as_stored:
            given = {name: t[..., self.scene.order.argsort(), :] for name, t in given.items()}
        y = given.pop("y")
        result = self.module(y, **given | ({"keep": keep} if self.needs.keeps else {}))
        expected = self.scene.grid.shape if self.gives_images else y.shape[-2:]
        if result.shape[-2:] != expected:
            raise ValueError(
                f"{self.recipe.name} returned {tuple(result.shape)}, but the {self.needs.gives} is"
                f' {tuple(expected)}. Say which it gives: needs = ct.Needs("image" or "sinogram").'
            )
        if self.as_stored and not self.gives_images:
            result = result[..., self.scene.order, :]
        return result if self.needs.keeps else result[..., keep, :, :]

    def _weights(self, slices: Slices) -> Tensor:
        weights, noise = slices.weights, self.scene.noise
        if weights is None:
            try:  # the method asked for no model, and only masked samples call for one
                noise = noise or estimate_noise(slices.y, mask=slices.mask)
            except ValueError:
                raise ValueError(
                    f"{self.recipe.name} needs weights, but no noise shows. State noise.f."
                ) from None
            weights = noise.weights(slices.y, self.scene.wrap)
        return weights if slices.mask is None else weights * slices.mask


def needs_of(module: Any, recipe: Recipe, scene: Scene) -> Needs:
    """As the module states. One that does not goes by the names of its arguments, and its parts."""
    stated = getattr(module, "needs", None)
    if isinstance(stated, Needs) and not _has_later_forward(module):
        return stated
    takes = inspect.signature(getattr(module, "forward", module)).parameters
    if not isinstance(stated, Needs):
        if recipe.ready is not None and scene.grid.shape == scene.scan.shape:
            raise ValueError(
                f"Images and sinograms are both {scene.grid.shape} here. Say which {recipe.name}"
                ' gives: needs = ct.Needs("image") or ("sinogram").'
            )
        parts = _parts(module)
        inner = [n for p in parts if isinstance(n := getattr(p, "needs", None), Needs)]
        reaches = [volume_reach(p, scene.grid) for p in parts if isinstance(p, Penalty)]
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


def _parts(module: Any) -> list[nn.Module]:
    return list(module.modules()) if isinstance(module, nn.Module) else []


def _fits_as_stored(module: Any, needs: Needs, recipe: Recipe, scene: Scene) -> bool:
    """A module with a geometry of its own cannot follow a file's, or an offset that was found."""
    operators = [part for part in _parts(module) if isinstance(part, TomographicOperator)]
    is_given = recipe.asks_for("projector")
    grids = [] if is_given or recipe.asks_for("grid") else [part.grid for part in operators]
    if grids and needs.gives == "image" and scene.grid not in grids:
        _object_to(recipe, f"was made for {grids[0]}, but the result is on {scene.grid}")
    scans = [part.scan for part in operators if part.scan.shape == scene.scan.shape]
    if is_given or recipe.asks_for("scan") or not scans or scene.scan in scans:
        return False
    stored = replace(scene.scan, angles=scene.scan.angles[scene.order.argsort()])
    if stored not in scans:
        _object_to(recipe, f"was made for {scans[0]}, but the data are of {stored}")
    return stored in scans


def _object_to(recipe: Recipe, problem: str) -> None:
    """A config's class may use its operators for anything, so it is only doubted."""
    text = f"{recipe.name} {problem}. State the same for both, or let the method be made for them."
    if recipe.tree == IN_MEMORY or IN_MEMORY in recipe.tree.values():
        raise ValueError(text)
    doubt(text)


def _move_own_tensors(module: Any, given: list[Any], scene: Scene) -> None:
    """What the module was given is the user's, and stays as it is."""
    theirs = {
        id(t) for part in given for p in _parts(part) for t in (*p.parameters(), *p.buffers())
    }
    theirs |= set(map(id, given))
    for part in _parts(module):
        for name, t in (*part.named_parameters(recurse=False), *part.named_buffers(recurse=False)):
            widens = t.is_floating_point() and scene.dtype == torch.float64
            moved = t if id(t) in theirs else t.to(scene.device, scene.dtype if widens else None)
            if moved is not t:
                is_learned = isinstance(t, nn.Parameter)
                setattr(part, name, nn.Parameter(moved, t.requires_grad) if is_learned else moved)
