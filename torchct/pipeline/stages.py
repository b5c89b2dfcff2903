"""A method, made for the scan at hand, and called as it says it needs to be."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchct._findings import doubt, muted
from torchct._needs import Needs
from torchct.methods.image_pwls import ImagePWLS, volume_reach
from torchct.noise.models import NoiseModel
from torchct.objectives.penalties import Penalty
from torchct.objectives.ridges import RidgePrior
from torchct.operators.fbp import FBP
from torchct.operators.tomographic import TomographicOperator
from torchct.pipeline.recipes import IN_MEMORY, Recipe
from torchct.pipeline.scene import Scene
from torchct.pipeline.slab import Slab
from torchct.pipeline.stack import Slices
from torchct.solvers.iterative import maps_of

_RAYS_REACH = 4  # slices


@dataclass(frozen=True)
class Stage:
    """A module, and how to call it.

    Attributes:
        as_stored: whether it holds a scan whose views are in the data's order, not sorted.
        is_elastic: whether it is made for extended views and a wider grid, if the object needs it.
        beta: None where the module keeps its own, or has none.
    """

    recipe: Recipe
    scene: Scene
    module: Any
    needs: Needs
    as_stored: bool
    is_elastic: bool
    beta: Any = None

    @classmethod
    def first(cls, recipe: Recipe, scene: Scene) -> Self:
        """Before anything is chosen: a beta that is to be starts as the module's own."""
        if recipe.seeks_beta and recipe.own_beta() is None:
            raise ValueError(
                f"beta=auto starts from a default, and {recipe.name} has none. State beta."
            )
        is_stated = recipe.has_beta and not recipe.is_auto
        return cls.made(recipe, scene, recipe.beta if is_stated else None)

    @classmethod
    def made(cls, recipe: Recipe, scene: Scene, beta: Any = None) -> Self:
        module = recipe.make(scene.offered(), beta)
        is_elastic = _is_elastic(module, recipe, scene)
        wider = scene
        if is_elastic:
            needs_span = isinstance(module, ImagePWLS) and scene.can_widen
            wider = (scene.on_span() if needs_span else scene).extended()
        if wider is not scene:
            with muted():  # a wider fan is no shorter a scan
                module = recipe.make(wider.offered(), beta)
        if recipe.ready is None:
            _move_own_tensors(module, [*wider.offered().values(), *recipe.bound.values()], scene)
        _check_bounds_are_shared(module, scene)
        needs = needs_of(module, recipe, scene)
        as_stored = _fits_as_stored(module, needs, recipe, scene)
        if recipe.ready is not None and not as_stored:
            _check_views_may_be_sorted(module, needs, recipe, scene.order)
        return cls(recipe, scene, module, needs, as_stored, is_elastic, beta)

    def set_to(self, settings: Mapping[str, Any]) -> Self:
        if not settings:
            return self
        recipe = self.recipe.bound_to({k: v for k, v in settings.items() if k != "beta"})
        return self.made(recipe, self.scene, settings.get("beta", self.beta))

    def on_span(self) -> Self:
        """Giving images of the whole object, if it can."""
        wider = self.scene.on_span()
        if wider is self.scene or not self.is_elastic or self.misses_object:
            return self
        return self.made(self.recipe, wider, self.beta)

    @property
    def follows_slabs(self) -> bool:
        """Whether it can be made for any part of a volume. If not, it takes the whole."""
        asks = self.recipe.asks_for
        follows = asks("projector") or (asks("scan") and asks("grid"))
        return follows and not _has_map(self.module, self.scene)

    def on_slab(self, slab: Slab | None) -> Self:
        if slab is None or slab is self.scene.slab:
            return self
        with muted():  # all was said of the whole
            return self.made(self.recipe, replace(self.scene, slab=slab), self.beta)

    @property
    def margin(self) -> int:
        """The slices either side that bear on a slab. Rays join them, if the penalty does not."""
        return self.needs.reach or _RAYS_REACH * isinstance(self.module, ImagePWLS)

    @property
    def misses_object(self) -> bool:
        """Whether it must explain rays through matter that lies beside its grid."""
        is_widened = self.is_elastic and self.scene.can_widen
        is_beyond = self.scene.span != self.scene.grid
        return isinstance(self.module, ImagePWLS) and is_beyond and not is_widened

    @property
    def gives_images(self) -> bool:
        return self.needs.gives == "image"

    @property
    def solves(self) -> bool:
        """Whether it gives images by other means than FBP."""
        return self.gives_images and not isinstance(self.module, FBP)

    @property
    def is_image_pwls(self) -> bool:
        """Whether it is our own, whose solver a trial may replace."""
        return type(self.module) is ImagePWLS

    @property
    def bridges_gaps(self) -> bool:
        """Whether it makes its images from the samples that are left, if some are masked."""
        return self.gives_images and self.needs.takes is not None

    @property
    def model_error(self) -> float:
        """The error that its weights allow for, if that is a number."""
        error = self.module.model_error if isinstance(self.module, ImagePWLS) else None
        return error if isinstance(error, float) else 0.0

    def __call__(self, slices: Slices, keep: slice = slice(None)) -> Tensor:
        return self.run_by(self.module, slices, keep)

    def run_by(self, module: Any, slices: Slices, keep: slice = slice(None)) -> Tensor:
        """Call a module that stands in for its own, in the same way."""
        given: dict[str, Any] = {"y": slices.y}
        if self.needs.takes == "weights" and not (slices.mask is slices.weights is None):
            given["weights"] = self._weights(slices)
        elif self.needs.takes == "mask" and slices.mask is not None:
            given["mask"] = slices.mask
        if self.as_stored:
            given = {name: t[..., self.scene.order.argsort(), :] for name, t in given.items()}
        if self.is_elastic and self.scene.truncation:
            weights = self._weights(slices) if self.needs.takes == "weights" else None
            given = self.scene.extend(slices.y, weights, self.model_error)
        y = given.pop("y")
        result = module(y, **given | ({"keep": keep} if self.needs.keeps else {}))
        result = self.scene.cropped(result) if self.is_elastic else result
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
        try:
            return self.scene.weights(slices)
        except ValueError:
            raise ValueError(
                f"{self.recipe.name} needs weights, but no noise shows. State noise.f."
            ) from None


def prior_of(stage: Stage) -> RidgePrior | None:
    penalty = stage.module.penalty if stage.is_image_pwls else None
    return penalty if isinstance(penalty, RidgePrior) else None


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


def _is_elastic(module: Any, recipe: Recipe, scene: Scene) -> bool:
    """Only our own imaging modules are known to bear it, and only without a map over the grid."""
    if type(module) is FBP:
        return recipe.asks_for("scan") and recipe.asks_for("grid")
    if type(module) is not ImagePWLS or not recipe.asks_for("projector"):
        return False
    return not _has_map(module, scene) and (recipe.asks_for("noise") or scene.truncation is None)


def _has_map(module: Any, scene: Scene) -> bool:
    tensors = (t for part in _parts(module)[:1] for t in (*part.parameters(), *part.buffers()))
    if any(t.numel() > 1 for t in maps_of(getattr(module, "solver", None)).values()):
        return True
    return any(t.shape[-1:] == scene.grid.shape[-1:] and t.ndim > 1 for t in tensors)


def _check_bounds_are_shared(module: Any, scene: Scene) -> None:
    """A stack is solved a few slices at a time, so a map over all of it would not fit."""
    for name, bound in maps_of(getattr(module, "solver", None)).items():
        if scene.slab is None and bound.shape[:-2].numel() > 1:
            raise ValueError(
                f"The slices of a stack share one {name}, of (rows, columns), not"
                f" {tuple(bound.shape)}. To give each its own, call ImagePWLS yourself."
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
    if grids and needs.gives == "image" and scene.space not in grids:
        _object_to(recipe, f"was made for {grids[0]}, but the result is on {scene.space}")
    scans = [part.scan for part in operators if part.scan.shape == scene.beam.shape]
    if is_given or recipe.asks_for("scan") or not scans or scene.beam in scans:
        return False
    fan = replace(scene.scan, angles=scene.scan.angles[scene.order.argsort()])
    stored = replace(scene, scan=fan).beam
    if stored not in scans:
        _object_to(recipe, f"was made for {scans[0]}, but the data are of {stored}")
    return stored in scans


def _check_views_may_be_sorted(module: Any, needs: Needs, recipe: Recipe, order: Tensor) -> None:
    """A ready module is never changed, so what it holds for each view cannot follow them."""
    held = [t for p in _parts(module) if isinstance(p, NoiseModel) for t in p.state_dict().values()]
    held += [getattr(module, "beta", None)] if needs.gives == "sinogram" else []
    is_by_view = any(isinstance(t, Tensor) and t.shape[-2:-1] == order.shape for t in held)
    if is_by_view and (order.diff() < 0).any():
        raise ValueError(
            f"{recipe.name} holds a noise or a beta for each view, but the views must be sorted by"
            " angle first. Sort them yourself, or name the method and pass the model as noise."
        )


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
