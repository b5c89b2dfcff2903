"""`build_method`: a shipped method as a module, outside the pipeline."""

from typing import Any

from torch import nn

from torchct.geometry.volumetric import AnyGrid, AnyScan, ViewOrder, checked_geometry
from torchct.noise.models import ExponentialNoise
from torchct.objectives.likelihoods import poisson_counts
from torchct.operators.projector import Projector
from torchct.pipeline.config.recipes import AUTO, DEFAULT, method_recipe


def build_method(
    name: str,
    scan: AnyScan,
    grid: AnyGrid,
    noise: ExponentialNoise | None = None,
    **changes: Any,
) -> nn.Module:
    """Make the module that `method=name` stands for. Nothing is chosen from data.

    Its `needs.gives` says whether it returns an "image" in 1/mm or a restored "sinogram". It takes
    line integrals, except for "poisson", which takes counts.

    Args:
        name: such as "edge_pwls", "kl_pwls" or "fbp".
        scan: the rays.
        grid: the pixels.
        noise: its model, which all methods but "fbp" need.
        **changes: to its config, such as `beta=2e5` or `penalty={"delta": 1e-3}`. The default beta
            suits a clinical scan.
    """
    recipe = None if name in (AUTO, DEFAULT) else method_recipe({**changes, "name": name}, {})
    if recipe is None or recipe.is_auto or AUTO in _stated(changes.get("penalty")):
        raise ValueError("Only ct.reconstruct sees data to choose from. Name a method and a beta.")
    if "beta" in changes and not recipe.has_beta:
        raise ValueError(f"{name} has no beta.")
    if noise is None and (recipe.asks_for("noise") or recipe.asks_for("likelihood")):
        raise ValueError(f"{name} needs a noise model, such as ExponentialNoise(1 / photons).")
    scan, grid = checked_geometry(scan, grid)
    offered: dict[str, Any] = {"scan": scan, "grid": grid, "projector": Projector(scan, grid)}
    order = ViewOrder.of(scan)
    if order.indices is not None and not (recipe.names("projector") or recipe.names("grid")):
        raise ValueError(f"{name} smooths across views, so sort the scan and its data by angle.")
    offered |= {"noise": noise, "wrap": order.wraps}
    if noise is not None and recipe.asks_for("likelihood"):
        offered["likelihood"] = poisson_counts(noise)
    if recipe.seeks_delta:  # A ridge prior finds its own in the data of each call.
        recipe.bound["penalty"].delta = None
    return recipe.make(offered, recipe.beta if recipe.has_beta else None)


def _stated(penalty: Any) -> list[Any]:
    values = penalty.values() if isinstance(penalty, dict) else ()
    return [value for value in values if isinstance(value, str)]
