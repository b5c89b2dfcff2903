"""The stages of a run, made for its data."""

from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchct._findings import note
from torchct.geometry.coverage import order_around
from torchct.geometry.helical import HelicalBeam
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ExponentialNoise
from torchct.operators.fbp import FBP
from torchct.operators.projector import Projector
from torchct.pipeline.recipes import Recipe
from torchct.pipeline.settings import Settings
from torchct.pipeline.stack import Acquisition, Slices, Stack
from torchct.pipeline.stages import Scene, Stage


@dataclass(frozen=True)
class Plan:
    """All that it takes to reconstruct any slice.

    Attributes:
        acquisition: whose stack is on the run's device.
        turns: each slice as one turn of views in order. Of a helix, each row's middle turn.
        stages: those on the sinogram, and then the method.
        fbp: follows a method that gives sinograms. `ramp` is what results are compared with.
    """

    acquisition: Acquisition
    scene: Scene
    turns: Stack
    stages: tuple[Stage, ...]
    fbp: FBP
    ramp: FBP

    @property
    def method(self) -> Stage:
        return self.stages[-1]

    def around(self, first: int, last: int) -> tuple[Slices, slice]:
        return self.turns.around(first, last, sum(stage.needs.reach for stage in self.stages))

    def with_betas(self, betas: list[float | None]) -> "Plan":
        """One for each stage; None leaves it as it is."""
        pairs = zip(self.stages, betas, strict=True)
        return replace(self, stages=tuple(s if beta is None else s.at(beta) for s, beta in pairs))


def plan_for(acquisition: Acquisition, settings: Settings, ranked: bool = False) -> Plan:
    """A run that is `ranked` against others needs the noise, whatever its method."""
    device, helix = torch.device(settings.device or "cpu"), acquisition.helix
    stack = acquisition.stack.then(MoveTo(device, settings.torch_dtype))
    stack = stack.held() if helix or stack.count == 1 else stack
    # Sinogram methods take neighbouring rows for neighbouring views.
    order = order_around(acquisition.scan.angles.detach())
    turns = stack.then(OneTurn(order, helix))
    scan, grid = replace(acquisition.scan, angles=acquisition.scan.angles[order]), acquisition.grid

    # Weights for a ready module must be on the scale of its own model, which its beta suits.
    own = getattr(settings.method.ready, "noise", None)
    noise = own if isinstance(own, ExponentialNoise) else acquisition.noise
    if noise is None and any(recipe.needs_noise for recipe in settings.stages):
        noise = estimated_noise(turns.middle(), settings.noise.eta)
    elif noise is None and (ranked or settings.mask.channels or settings.mask.non_finite):
        with suppress(ValueError):
            noise = estimated_noise(turns.middle(), settings.noise.eta)

    projector, wrap = (
        Projector(scan, grid, settings.projector.model),
        scan.full_circle and not helix,
    )
    scene = Scene(scan, grid, projector, noise, wrap, order, device, settings.torch_dtype)
    stages = tuple(Stage.made(recipe, scene, _first_beta(recipe)) for recipe in settings.stages)
    for stage in stages:
        if stage.gives_images and stage is not stages[-1]:
            raise ValueError(f"{stage.recipe.name} gives images, so it can only be the method.")
    acquisition = replace(acquisition, stack=stack, noise=noise)
    fbp = FBP(scan, grid, **vars(settings.fbp))
    return Plan(acquisition, scene, turns, stages, fbp, FBP(scan, grid))


def estimated_noise(middle: Slices, eta: float) -> ExponentialNoise:
    noise = estimate_noise(middle.y, eta, middle.mask)
    photons = 1 / torch.as_tensor(noise.f).min()
    note("found", f"The noise is that of {photons:.3g} photons a ray, where the beam is brightest.")
    return noise


def through(stages: tuple[Stage, ...], slices: Slices) -> Slices:
    for stage in stages:
        slices = replace(slices, y=stage(slices))
    return slices


@dataclass(frozen=True)
class MoveTo:
    device: torch.device
    dtype: torch.dtype

    def __call__(self, slices: Slices) -> Slices:
        return slices.map(
            lambda t: t.to(self.device, self.dtype if t.is_floating_point() else None)
        )


@dataclass(frozen=True)
class OneTurn:
    """A helix's middle turn is taken for a circle."""

    order: Tensor
    helix: HelicalBeam | None

    def __call__(self, slices: Slices) -> Slices:
        if self.helix is None:
            in_order = bool((self.order.diff() == 1).all())
            return slices if in_order else slices.map(lambda t: t[:, self.order])
        turns, turn = self.helix.views // self.helix.views_per_turn, self.helix.views_per_turn
        if not turns:
            raise ValueError("Choosing from the data needs a whole turn. State noise.f and beta.")
        return slices.map(lambda t: t[:, (turns - 1) // 2 * turn + self.order])


def _first_beta(recipe: Recipe) -> object:
    """One that is to be chosen starts as the module's own."""
    if not recipe.has_beta:
        return None
    if recipe.is_auto and recipe.own_beta() is None:
        raise ValueError(
            f"beta=auto starts from a default, and {recipe.name} has none. State beta."
        )
    return None if recipe.is_auto else recipe.beta
