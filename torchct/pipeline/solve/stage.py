"""A method, made for the scan at hand, and called as it says it needs to be."""

import copy
import inspect
from collections.abc import Iterable, Mapping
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
from torchct.pipeline.config.recipes import IN_MEMORY, Recipe
from torchct.pipeline.setup import Setup
from torchct.pipeline.stream import Block
from torchct.solvers.iterative import maps_of

_RAYS_REACH = 4  # Rays join about so many slices either side, even if the penalty joins none.


@dataclass(frozen=True)
class Stage:
    """A module, and how to call it.

    Attributes:
        as_stored: whether it holds a scan whose views are in the data's order, not sorted.
        is_elastic: whether it is made for extended views and a wider grid, if the object needs it.
        beta: None where the module keeps its own, or has none.
    """

    recipe: Recipe
    setup: Setup
    module: Any
    needs: Needs
    as_stored: bool
    is_elastic: bool
    beta: Any = None

    @classmethod
    def first(cls, recipe: Recipe, setup: Setup) -> Self:
        """Make it before anything is chosen. An automatic beta starts as the module's own."""
        if recipe.seeks_beta and recipe.own_beta() is None:
            raise ValueError(
                f"beta=auto starts from a default, and {recipe.name} has none. State beta."
            )
        is_stated = recipe.has_beta and not recipe.is_auto
        return cls.made(recipe, setup, recipe.beta if is_stated else None)

    @classmethod
    def made(cls, recipe: Recipe, setup: Setup, beta: Any = None) -> Self:
        module = recipe.make(setup.offered(), beta)
        needs, wider = needs_of(module, recipe, setup), setup
        if is_elastic := _is_elastic(module, needs, recipe, setup):
            needs_span = needs.explains_rays and setup.can_widen
            wider = (setup.on_span() if needs_span else setup).extended()
        if wider is not setup:
            with muted():  # A wider fan would be doubted as too short a scan.
                module = recipe.make(wider.offered(), beta)
        if recipe.ready is None:
            _move_own_tensors(module, [*wider.offered().values(), *recipe.bound.values()], setup)
        _check_bounds_are_shared(module, setup)
        as_stored = _fits_as_stored(module, needs, recipe, setup)
        if recipe.ready is not None and not as_stored:
            _check_views_may_be_sorted(module, needs, recipe, setup)
        return cls(recipe, setup, module, needs, as_stored, is_elastic, beta)

    def set_to(self, settings: Mapping[str, Any]) -> Self:
        if not settings:
            return self
        recipe = self.recipe.bound_to({k: v for k, v in settings.items() if k != "beta"})
        return self.made(recipe, self.setup, settings.get("beta", self.beta))

    def on_span(self) -> Self:
        """Return it as made for a grid that holds the whole object, if it can be."""
        wider = self.setup.on_span()
        if wider is self.setup or not self.is_elastic or self.misses_object:
            return self
        return self.made(self.recipe, wider, self.beta)

    @property
    def follows_slabs(self) -> bool:
        """Whether it can be made for any part of a volume. If not, it takes the whole."""
        if self._fbp and not self.setup.in_3d:  # Only its filter is used.
            return True
        return _is_given_geometry(self.recipe) and not _has_map(self.module, self.setup)

    def slab_for(self, slices: range) -> tuple[Setup, slice]:
        """Return the part of the scan that it needs for these slices, and their place in that."""
        setup, reach = self.setup, self.needs.reach
        if not setup.orbit.has_depth:
            return setup.around(slices, reach)
        if not self.follows_slabs:
            return setup, slice(slices.start, slices.stop, slices.step)
        return setup.around(slices, reach or _RAYS_REACH * bool(self.needs.explains_rays))

    def on(self, slab: Setup) -> Self:
        """Return it as made for a slab. The slices of a stack all share one module."""
        if not slab.in_3d or slab.orbit is self.setup.orbit:
            return self
        setup = replace(self.setup, orbit=slab.orbit, volume=slab.volume, in_3d=True)
        if self._fbp and (own := slab.orbit.analytic(self._fbp, slab.volume, setup.truncation)):
            return replace(self, setup=setup, module=own, is_elastic=False)
        with muted():  # All was said of the whole.
            return self.made(self.recipe, setup, self.beta)

    def with_default_accuracy(self, accuracy: float) -> Self:
        """Return it with this accuracy, if it is a float32 solve that was not told when to stop."""
        if not (self.pwls and self.has_open_end and self.setup.settings.dtype == "float32"):
            return self
        twin = copy.copy(self.pwls)
        twin.solver = replace(twin.solver, accuracy=accuracy)
        return replace(self, module=twin)

    @property
    def has_open_end(self) -> bool:
        """Whether it is an image PWLS that was not told when to stop."""
        solver = self.pwls.solver if self.pwls else None
        return solver is not None and solver.tol is solver.accuracy is solver.stop_after is None

    @property
    def misses_object(self) -> bool:
        """Whether it must explain rays through matter that lies beside its grid."""
        is_widened = self.is_elastic and self.setup.can_widen
        is_beyond = self.setup.span != self.setup.plane
        return bool(self.needs.explains_rays) and is_beyond and not is_widened

    @property
    def gives_images(self) -> bool:
        return self.needs.gives == "image"

    @property
    def solves(self) -> bool:
        """Whether it gives images by other means than backprojection."""
        return self.gives_images and self.needs.explains_rays is not False and not self._fbp

    @property
    def pwls(self) -> ImagePWLS | None:
        """The module if it is our own image PWLS, whose solver and weights may be chosen."""
        return self.module if type(self.module) is ImagePWLS else None

    @property
    def prior(self) -> RidgePrior | None:
        penalty = self.pwls.penalty if self.pwls else None
        return penalty if isinstance(penalty, RidgePrior) else None

    @property
    def filter(self) -> dict[str, Any]:
        """The settings of `fbp` that the module holds, if it is FBP."""
        return {key: getattr(self._fbp, key) for key in vars(self.setup.settings.fbp) if self._fbp}

    @property
    def is_ramp(self) -> bool:
        if (fbp := self._fbp) is None or _has_later_forward(fbp):
            return False
        return (fbp.window, fbp.cutoff, fbp.interpolation) == ("ramp", 1, "linear")

    @property
    def bridges_gaps(self) -> bool:
        """Whether it makes its images from the samples that are left, if some are masked."""
        return self.gives_images and self.needs.takes is not None

    @property
    def model_error(self) -> float:
        """The error that its weights allow for, if that is a number."""
        error = getattr(self.module, "model_error", None)
        return error if isinstance(error, float) else 0.0

    @property
    def _fbp(self) -> FBP | None:
        return self.module if isinstance(self.module, FBP) else None

    def __call__(self, block: Block, keep: slice = slice(None)) -> Tensor:
        return self.run_by(self.module, block, keep)

    def run_by(self, module: Any, block: Block, keep: slice = slice(None)) -> Tensor:
        """Call a module that stands in for its own, in the same way."""
        given: dict[str, Any] = {"y": block.y}
        if self.needs.takes == "weights" and not (block.mask is block.weights is None):
            given["weights"] = self._weights(block)
        elif self.needs.takes == "mask" and block.mask is not None:
            given["mask"] = block.mask
        if self.as_stored:
            given = {name: self.setup.order.unsort(t) for name, t in given.items()}
        if self.is_elastic and self.setup.truncation:
            weights = self._weights(block) if self.needs.takes == "weights" else None
            given = self.setup.extend(block.y, weights, self.model_error)
        y = given.pop("y")
        result = module(y, **given | ({"keep": keep} if self.needs.keeps else {}))
        result = self.setup.cropped(result) if self.is_elastic else result
        expected = self.setup.plane.shape if self.gives_images else y.shape[-2:]
        if result.shape[-2:] != expected:
            raise ValueError(
                f"{self.recipe.name} returned {tuple(result.shape)}, but the {self.needs.gives} is"
                f' {tuple(expected)}. Say which it gives: needs = ct.Needs("image" or "sinogram").'
            )
        if self.as_stored and not self.gives_images:
            result = self.setup.order.sort(result)
        return result if self.needs.keeps else result[..., keep, :, :]

    def _weights(self, block: Block) -> Tensor:
        try:
            return self.setup.weights(block)
        except ValueError:
            raise ValueError(
                f"{self.recipe.name} needs weights, but no noise shows. State noise.f."
            ) from None


def through(stages: Iterable[Stage], block: Block) -> Block:
    for stage in stages:
        block = replace(block, y=stage(block))
    return block


def needs_of(module: Any, recipe: Recipe, setup: Setup) -> Needs:
    """Return what a module states. What it leaves open follows from its arguments and parts."""
    parts = _parts(module)
    inner = [n for part in parts if isinstance(n := getattr(part, "needs", None), Needs)]
    needs = _stated_or_guessed(module, inner, recipe, setup)
    if needs.gives == "image" and needs.explains_rays is None:
        return replace(needs, explains_rays=any(n.explains_rays for n in inner) or None)
    return needs


def _stated_or_guessed(module: Any, inner: list[Needs], recipe: Recipe, setup: Setup) -> Needs:
    stated = getattr(module, "needs", None)
    if isinstance(stated, Needs) and not _has_later_forward(module):
        return stated
    takes = inspect.signature(getattr(module, "forward", module)).parameters
    if not isinstance(stated, Needs):
        if recipe.ready is not None and setup.plane.shape == setup.fan.shape:
            raise ValueError(
                f"Images and sinograms are both {setup.plane.shape} here. Say which {recipe.name}"
                ' gives: needs = ct.Needs("image") or ("sinogram").'
            )
        reaches = [volume_reach(p, setup.plane) for p in _parts(module) if isinstance(p, Penalty)]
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


def _is_given_geometry(recipe: Recipe) -> bool:
    return recipe.asks_for("projector") or (recipe.asks_for("scan") and recipe.asks_for("grid"))


def _is_elastic(module: Any, needs: Needs, recipe: Recipe, setup: Setup) -> bool:
    """Return whether it may be made for a wider grid and more channels than the result has."""
    if needs.gives != "image" or needs.explains_rays is None or not _is_given_geometry(recipe):
        return False
    if setup.truncation:
        models = [p for p in _parts(module) if isinstance(p, NoiseModel)]
        ours = {id(t) for model in models for t in _tensors(model)}
        sides = {n for t in _tensors(module) if id(t) not in ours for n in t.shape}
        if "noise" in recipe.bound or setup.fan.channels in sides:
            return False
    return not _has_map(module, setup)


def _tensors(module: Any) -> list[Tensor]:
    return [t for part in _parts(module)[:1] for t in (*part.parameters(), *part.buffers())]


def _has_map(module: Any, setup: Setup) -> bool:
    if any(t.numel() > 1 for t in maps_of(getattr(module, "solver", None)).values()):
        return True
    return any(t.shape[-1:] == setup.plane.shape[-1:] and t.ndim > 1 for t in _tensors(module))


def _check_bounds_are_shared(module: Any, setup: Setup) -> None:
    """A stack is solved a few slices at a time, so a map over all of it would not fit."""
    for name, bound in maps_of(getattr(module, "solver", None)).items():
        if not setup.orbit.has_depth and bound.shape[:-2].numel() > 1:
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


def _fits_as_stored(module: Any, needs: Needs, recipe: Recipe, setup: Setup) -> bool:
    """A module with a geometry of its own cannot follow a file's, or an offset that was found."""
    operators = [part for part in _parts(module) if isinstance(part, TomographicOperator)]
    is_given = recipe.asks_for("projector")
    grids = [] if is_given or recipe.asks_for("grid") else [part.grid for part in operators]
    if grids and needs.gives == "image" and setup.grid not in grids:
        _object_to(recipe, f"was made for {grids[0]}, but the result is on {setup.grid}")
    scans = [part.scan for part in operators if part.scan.shape == setup.scan.shape]
    if is_given or recipe.asks_for("scan") or not scans or setup.scan in scans:
        return False
    fan = replace(setup.fan, angles=setup.order.unsort(setup.fan.angles, -1))
    stored = replace(setup, fan=fan).scan
    if stored not in scans:
        _object_to(recipe, f"was made for {scans[0]}, but the data are of {stored}")
    return stored in scans


def _check_views_may_be_sorted(module: Any, needs: Needs, recipe: Recipe, setup: Setup) -> None:
    """A ready module is never changed, so what it holds for each view cannot follow them."""
    held = [t for p in _parts(module) if isinstance(p, NoiseModel) for t in p.state_dict().values()]
    held += [getattr(module, "beta", None)] if needs.gives == "sinogram" else []
    is_by_view = any(isinstance(t, Tensor) and t.shape[-2:-1] == setup.fan.shape[:1] for t in held)
    if is_by_view and setup.order.indices is not None:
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


def _move_own_tensors(module: Any, given: list[Any], setup: Setup) -> None:
    """What the module was given is the user's, and stays as it is."""
    theirs = {id(t) for part in given for t in (part, *_tensors(part))}
    for part in _parts(module):
        for name, t in (*part.named_parameters(recurse=False), *part.named_buffers(recurse=False)):
            widens = t.is_floating_point() and setup.settings.torch_dtype == torch.float64
            moved = (
                t
                if id(t) in theirs
                else t.to(setup.device, setup.settings.torch_dtype if widens else None)
            )
            if moved is not t:
                is_learned = isinstance(t, nn.Parameter)
                setattr(part, name, nn.Parameter(moved, t.requires_grad) if is_learned else moved)
