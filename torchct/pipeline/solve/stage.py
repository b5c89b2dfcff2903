"""A method, made for the scan at hand, and called as it says it needs to be."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchct._findings import muted
from torchct._needs import Needs
from torchct.geometry.grid import with_slices
from torchct.methods.image_pwls import ImagePWLS
from torchct.methods.image_solve import ImageSolve
from torchct.methods.likelihood import PenalisedLikelihood
from torchct.objectives.ridges import RidgePrior
from torchct.objectives.terms import tensors_in
from torchct.operators.fbp import FBP
from torchct.pipeline.config.recipes import Recipe
from torchct.pipeline.setup import Setup
from torchct.pipeline.solve.inspection import (
    can_be_widened,
    check_bounds_are_shared,
    check_views_may_be_sorted,
    fits_as_stored,
    has_later_forward,
    has_map,
    is_given_geometry,
    move_own_tensors,
    needs_of,
    parts_of,
)
from torchct.pipeline.stream import Block, within
from torchct.solvers.iterative import maps_of

_RAYS_REACH = 4  # Rays join about so many slices either side, even if the penalty joins none.


@dataclass(frozen=True)
class Stage:
    """A module, and how to call it.

    Attributes:
        as_stored: whether it holds a scan whose views are in the data's order, not sorted.
        is_widenable: whether it gets extended views and a wider grid, if the object needs them.
        beta: None where the module keeps its own, or has none.
        start: the image from which its solve starts, if not the usual one.
    """

    recipe: Recipe
    setup: Setup
    module: Any
    needs: Needs
    as_stored: bool
    is_widenable: bool
    beta: Any = None
    start: Tensor | None = None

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
        if is_widenable := can_be_widened(module, needs, recipe, setup):
            needs_span = needs.explains_rays and setup.can_widen
            wider = (setup.on_span() if needs_span else setup).extended()
        if wider is not setup:
            with muted():  # A wider fan would be doubted as too short a scan.
                module = recipe.make(wider.offered(), beta)
        if recipe.ready is None:
            move_own_tensors(module, [*wider.offered().values(), *recipe.bound.values()], setup)
        check_bounds_are_shared(module, setup)
        as_stored = fits_as_stored(module, needs, recipe, setup)
        if recipe.ready is not None and not as_stored:
            check_views_may_be_sorted(module, needs, recipe, setup)
        return cls(recipe, setup, module, needs, as_stored, is_widenable, beta)

    def set_to(self, settings: Mapping[str, Any]) -> Self:
        if not settings:
            return self
        recipe = self.recipe.bound_to({k: v for k, v in settings.items() if k != "beta"})
        return self.made(recipe, self.setup, settings.get("beta", self.beta))

    def on_span(self) -> Self:
        """Return it as made for a grid that holds the whole object, if it can be."""
        wider = self.setup.on_span()
        if wider is self.setup or not self.is_widenable or self.misses_object:
            return self
        return self.made(self.recipe, wider, self.beta)

    @property
    def follows_slabs(self) -> bool:
        """Whether it can be made for any part of a volume. If not, it takes the whole."""
        if self._fbp and not self.setup.in_3d:  # On a helix, only its filter is used.
            return not has_later_forward(self._fbp)
        return is_given_geometry(self.recipe) and not has_map(self.module, self.setup)

    def slab_for(self, slices: range) -> tuple[Setup, slice]:
        """Return the part of the scan that it needs for these slices, and their place in that."""
        setup, reach = self.setup, self.needs.reach
        if not setup.orbit.has_depth:
            return setup.around(slices, reach)
        if not self.follows_slabs:
            return setup, slice(slices.start, slices.stop, slices.step)
        slab, keep = setup.around(slices, reach or _RAYS_REACH * bool(self.needs.explains_rays))
        if not self.needs.explains_rays or any(
            hasattr(p, "long_object") for p in parts_of(self.module)
        ):
            return slab, keep
        # It does not lengthen the slab itself, so it is given all the slices that its rays cross.
        crossed = slab.slices_crossed()
        longer = range(min(crossed.start, 0), max(crossed.stop, slab.volume.shape[0]))
        slab = replace(slab, volume=with_slices(slab.volume, longer))
        return slab, within(range(keep.start, keep.stop), longer)

    def on(self, slab: Setup) -> Self:
        """Return it as made for a slab. The slices of a stack all share one module."""
        if not slab.in_3d or slab.orbit is self.setup.orbit:
            return self
        setup = replace(self.setup, orbit=slab.orbit, volume=slab.volume, in_3d=True)
        if self._fbp and (own := slab.orbit.analytic(self._fbp, slab.volume, setup.truncation)):
            return replace(self, setup=setup, module=own, is_widenable=False)
        try:
            with muted():  # All was said of the whole.
                return self.made(self.recipe, setup, self.beta)
        except (TypeError, AttributeError) as error:
            if self.setup.in_3d:
                raise
            raise ValueError(
                f"{self.recipe.name} takes a fan, but not a part of a helix with its VolumeGrid"
                f" ({error}). Add helical.reconstruction=rebin."
            ) from error

    def with_default_accuracy(self, accuracy: float, y: Tensor) -> Self:
        """Return it with this accuracy, if it is a float32 solve that was not told when to stop.

        A gradient that the user takes keeps the solver's own accuracy.
        """
        tensors = (
            y,
            *tensors_in(self.module),
            *maps_of(getattr(self.module, "solver", None)).values(),
        )
        is_learned = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
        if is_learned or not self.has_open_end or self.setup.settings.torch_dtype != torch.float32:
            return self
        return self._with_solver(accuracy=accuracy)

    def started_at(self, image: Tensor) -> Self:
        """Return a solve that has reached this image. It goes on only for a gradient's sake."""
        return replace(self._with_solver(stop_after=0), start=image)

    def _with_solver(self, **changes: Any) -> Self:
        twin = copy.copy(self.module)
        twin.solver = replace(twin.solver, **changes)
        return replace(self, module=twin)

    @property
    def has_open_end(self) -> bool:
        """Whether it is an image PWLS that was not told when to stop."""
        solver = self.own_solve.solver if self.own_solve else None
        return solver is not None and solver.tol is solver.accuracy is solver.stop_after is None

    @property
    def misses_object(self) -> bool:
        """Whether it must explain rays through matter that lies beside its grid."""
        is_widened = self.is_widenable and self.setup.can_widen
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
    def own_solve(self) -> ImageSolve | None:
        """The module if it is a solve of our own, whose solver and weights may be chosen."""
        return self.module if type(self.module) in (ImagePWLS, PenalisedLikelihood) else None

    @property
    def prior(self) -> RidgePrior | None:
        penalty = self.own_solve.penalty if self.own_solve else None
        return penalty if isinstance(penalty, RidgePrior) else None

    @property
    def filter(self) -> dict[str, Any]:
        """The settings of `fbp` that the module holds, if it is FBP."""
        return {key: getattr(self._fbp, key) for key in vars(self.setup.settings.fbp) if self._fbp}

    @property
    def is_ramp(self) -> bool:
        if (fbp := self._fbp) is None or has_later_forward(fbp):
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
        if self.needs.takes == "weights" and not block.is_plain:
            given["weights"] = self._weights(block)
        elif self.needs.takes == "mask" and block.mask is not None:
            given["mask"] = block.mask
        if self.is_widenable and self.setup.truncation:
            weights = self._weights(block) if self.needs.takes == "weights" else None
            given = self.setup.extend(block.y, weights, self.model_error)
        likelihood = self.recipe.likelihood
        if given.get("weights") is not None and (self.needs.counts or likelihood is not None):
            given["weights"] = self.setup.as_factors(given["weights"], given["y"])
        if self.needs.counts:
            given["y"] = self.setup.as_counts(given["y"], block.excess, likelihood)
        if self.as_stored:
            given = {name: self.setup.order.unsort(t) for name, t in given.items()}
        given |= {} if self.start is None else {"start": self.start}
        y = given.pop("y")
        result = module(y, **given | ({"keep": keep} if self.needs.keeps else {}))
        result = self.setup.cropped(result) if self.is_widenable else result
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
