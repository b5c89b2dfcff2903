"""Looking into a user's module: what it needs, and whether it suits the scan."""

import inspect
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchct._findings import doubt
from torchct._needs import Needs
from torchct.methods.image_solve import volume_reach
from torchct.noise.models import NoiseModel
from torchct.objectives.penalties import Penalty
from torchct.operators.tomographic import TomographicOperator
from torchct.pipeline.config.recipes import IN_MEMORY, Recipe
from torchct.pipeline.setup import Setup
from torchct.solvers.iterative import maps_of


def needs_of(module: Any, recipe: Recipe, setup: Setup) -> Needs:
    """Return what a module states. What it leaves open follows from its arguments and parts."""
    parts = parts_of(module)
    inner = [n for part in parts if isinstance(n := getattr(part, "needs", None), Needs)]
    needs = _stated_or_guessed(module, inner, recipe, setup)
    if needs.gives == "image" and needs.explains_rays is None:
        return replace(needs, explains_rays=any(n.explains_rays for n in inner) or None)
    return needs


def _stated_or_guessed(module: Any, inner: list[Needs], recipe: Recipe, setup: Setup) -> Needs:
    stated = getattr(module, "needs", None)
    if isinstance(stated, Needs) and not has_later_forward(module):
        return stated
    takes = inspect.signature(getattr(module, "forward", module)).parameters
    if not isinstance(stated, Needs):
        if recipe.ready is not None and setup.plane.shape == setup.fan.shape:
            raise ValueError(
                f"Images and sinograms are both {setup.plane.shape} here. Say which {recipe.name}"
                ' gives: needs = ct.Needs("image") or ("sinogram").'
            )
        reaches = [volume_reach(p, setup.plane) for p in parts_of(module) if isinstance(p, Penalty)]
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


def is_given_geometry(recipe: Recipe) -> bool:
    return recipe.asks_for("projector") or (recipe.asks_for("scan") and recipe.asks_for("grid"))


def can_be_widened(module: Any, needs: Needs, recipe: Recipe, setup: Setup) -> bool:
    """Return whether it may be made for a wider grid and more channels than the result has."""
    if needs.gives != "image" or needs.explains_rays is None or not is_given_geometry(recipe):
        return False
    if setup.truncation:
        models = [p for p in parts_of(module) if isinstance(p, NoiseModel)]
        ours = {id(t) for model in models for t in _tensors(model)}
        sides = {n for t in _tensors(module) if id(t) not in ours for n in t.shape}
        if "noise" in recipe.bound or setup.fan.channels in sides:
            return False
    return not has_map(module, setup)


def _tensors(module: Any) -> list[Tensor]:
    return [t for part in parts_of(module)[:1] for t in (*part.parameters(), *part.buffers())]


def has_map(module: Any, setup: Setup) -> bool:
    if any(t.numel() > 1 for t in maps_of(getattr(module, "solver", None)).values()):
        return True
    return any(t.shape[-1:] == setup.plane.shape[-1:] and t.ndim > 1 for t in _tensors(module))


def check_bounds_are_shared(module: Any, setup: Setup) -> None:
    """A stack is solved a few slices at a time, so a map over all of it would not fit."""
    for name, bound in maps_of(getattr(module, "solver", None)).items():
        if not setup.orbit.has_depth and bound.shape[:-2].numel() > 1:
            raise ValueError(
                f"The slices of a stack share one {name}, of (rows, columns), not"
                f" {tuple(bound.shape)}. To give each its own, call ImagePWLS yourself."
            )


def has_later_forward(module: Any) -> bool:
    """Return whether a subclass has its own `forward`, which its parent's needs may not suit."""
    for members in map(vars, (module, *type(module).__mro__)):
        if "needs" in members or "forward" in members:
            return "needs" not in members
    return False


def parts_of(module: Any) -> list[nn.Module]:
    return list(module.modules()) if isinstance(module, nn.Module) else []


def fits_as_stored(module: Any, needs: Needs, recipe: Recipe, setup: Setup) -> bool:
    """Return whether a module's own scan has the views as stored. Object if it is another scan."""
    operators = [part for part in parts_of(module) if isinstance(part, TomographicOperator)]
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


def check_views_may_be_sorted(module: Any, needs: Needs, recipe: Recipe, setup: Setup) -> None:
    """Refuse a ready module that holds values for each view, if the views must be sorted."""
    held = [
        t for p in parts_of(module) if isinstance(p, NoiseModel) for t in p.state_dict().values()
    ]
    held += [getattr(module, "beta", None)] if needs.gives == "sinogram" else []
    is_by_view = any(isinstance(t, Tensor) and t.shape[-2:-1] == setup.fan.shape[:1] for t in held)
    if is_by_view and setup.order.indices is not None:
        raise ValueError(
            f"{recipe.name} holds a noise or a beta for each view, but the views must be sorted by"
            " angle first. Sort them yourself, or name the method and pass the model as noise."
        )


def _object_to(recipe: Recipe, problem: str) -> None:
    """Refuse a module from Python. Only doubt a config's class, which may use operators freely."""
    text = f"{recipe.name} {problem}. State the same for both, or let the method be made for them."
    if recipe.tree == IN_MEMORY or IN_MEMORY in recipe.tree.values():
        raise ValueError(text)
    doubt(text)


def move_own_tensors(module: Any, given: list[Any], setup: Setup) -> None:
    """Move a module to the run's device and dtype, apart from what the user gave it."""
    theirs = {id(t) for part in given for t in (part, *_tensors(part))}
    dtype = setup.settings.torch_dtype
    follows = (
        dtype == torch.float64 or setup.device.type != "cpu"
    )  # Only the CPU keeps a finer one.
    for part in parts_of(module):
        for name, t in (*part.named_parameters(recurse=False), *part.named_buffers(recurse=False)):
            own = dtype if t.is_floating_point() and follows else None
            moved = t if id(t) in theirs else t.to(setup.device, own)
            if moved is not t:
                is_learned = isinstance(t, nn.Parameter)
                setattr(part, name, nn.Parameter(moved, t.requires_grad) if is_learned else moved)
