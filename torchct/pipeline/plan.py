"""The stages of a run, made for its data."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchct._findings import doubt, note
from torchct._parameters import with_setting
from torchct.geometry.coverage import order_around
from torchct.geometry.helical import HelicalBeam
from torchct.methods.image_pwls import ImagePWLS
from torchct.noise.estimation import estimate_noise
from torchct.noise.models import ExponentialNoise
from torchct.operators.fbp import FBP
from torchct.pipeline.budget import Budget
from torchct.pipeline.extent import widened, with_extent, within_detector
from torchct.pipeline.recipes import Recipe, candidates_for_a_cone
from torchct.pipeline.scene import Scene
from torchct.pipeline.settings import Settings
from torchct.pipeline.slab import Slab
from torchct.pipeline.stack import Acquisition, Slices, Stack
from torchct.pipeline.stages import Stage


@dataclass(frozen=True)
class Choice:
    """What was chosen from the data, as plain data.

    Attributes:
        settings: for each stage.
        beta_search: the method's trials.
        candidates: those of `method=auto`, each with its settings and trials.
        misfit: the root mean square of the pilot's residual, over the noise.
        seconds: the time that the method took on the pilot, if the rest will keep that pace.
        row_seconds: the time that a slice of the data took to read and mend.
    """

    method: str
    settings: list[dict[str, Any]]
    beta_search: list[dict[str, float]] | None
    candidates: list[dict[str, Any]] | None = None
    misfit: float | None = None
    seconds: float | None = None
    row_seconds: float = 0.0


@dataclass(frozen=True)
class Plan:
    """All that it takes to reconstruct any slice.

    Attributes:
        acquisition: whose stack is on the run's device.
        turns: each slice as one turn of views in order. Of a helix, each row's middle turn.
        stages: those on the sinogram, and then the method.
        fbp: follows a method that gives sinograms. `ramp` is what results are compared with.
        candidates: the methods that `method=auto` has yet to choose from.
    """

    acquisition: Acquisition
    scene: Scene
    turns: Stack
    stages: tuple[Stage, ...]
    fbp: Stage
    ramp: FBP
    candidates: tuple[Recipe, ...]

    @property
    def method(self) -> Stage:
        return self.stages[-1]

    @property
    def imaging(self) -> Stage:
        """The stage that gives the images."""
        return self.method if self.method.gives_images else self.fbp

    @property
    def restorers(self) -> tuple[Stage, ...]:
        """The stages that give sinograms."""
        return tuple(stage for stage in self.stages if not stage.gives_images)

    @property
    def is_ramp(self) -> bool:
        """Whether the result is what it would be compared with."""
        fbp = self.imaging.module
        return not self.restorers and type(fbp) is FBP and (fbp.window, fbp.cutoff) == ("ramp", 1)

    def around(self, first: int, last: int) -> tuple[Slices, slice]:
        return self.turns.around(first, last, sum(stage.needs.reach for stage in self.stages))

    def widened(self, stage: Stage, y: Tensor) -> Stage:
        """Image PWLS must explain every ray, so its grid grows with the slices at hand."""
        if self.turns.count == 1 or not isinstance(stage.module, ImagePWLS):
            return stage
        if (scene := widened(stage.scene, y)) is not stage.scene:
            _doubt_if_beyond(stage := Stage.made(stage.recipe, scene, stage.beta))
        return stage

    def as_chosen(self, choice: Choice) -> "Plan":
        stages = list(self.stages)
        for recipe in (r for r in self.candidates if r.name == choice.method):
            stages[-1] = Stage.first(recipe, self.scene)
        pairs = zip(stages, choice.settings, strict=True)
        return replace(self, stages=tuple(s.set_to(chosen) for s, chosen in pairs), candidates=())


def plan_for(acquisition: Acquisition, settings: Settings, ranked: bool = False) -> Plan:
    """A run that is `ranked` against others needs the noise, whatever its method."""
    device, helix = torch.device(settings.device or "cpu"), acquisition.helix
    stack = acquisition.stack.then(MoveTo(device, settings.torch_dtype))
    stack = stack.held() if (not stack.streams if helix else stack.count == 1) else stack
    # Sinogram methods take neighbouring rows for neighbouring views.
    order = order_around(acquisition.scan.angles.detach())
    turns = (stack.during(_middle_turn(helix)) if helix else stack).then(InOrder(order))
    scan, grid = replace(acquisition.scan, angles=acquisition.scan.angles[order]), acquisition.grid

    # Weights for a ready module must be on the scale of its own model, which its beta suits.
    own = getattr(settings.method.ready, "noise", None)
    noise = own if isinstance(own, ExponentialNoise) else acquisition.noise
    if noise is None and any(recipe.needs_noise for recipe in settings.stages):
        noise = estimated_noise(turns.middle(), settings.noise.eta)
    elif noise is None and (ranked or settings.mask.channels or settings.mask.non_finite):
        with suppress(ValueError):
            noise = estimated_noise(turns.middle(), settings.noise.eta)

    cone, volume = acquisition.cone, acquisition.volume
    slab = Slab.whole(cone, volume) if cone and volume else None
    wrap = scan.full_circle and not helix
    model, dtype = settings.projector.model, settings.torch_dtype
    in_order = noise and _noise_in_order(noise, order)
    scene = Scene(scan, grid, model, in_order, wrap, order, device, dtype, grid, slab=slab)
    if not helix:
        truncation = acquisition.is_measured and settings.correct.truncation
        scene = with_extent(scene, turns, truncation)
        if truncation and not scene.truncation and turns.count > 1:
            turns = turns.then(partial(within_detector, scan))
    stages = tuple(Stage.first(recipe, scene) for recipe in settings.stages)
    for stage in stages:
        if stage.gives_images and stage is not stages[-1]:
            raise ValueError(f"{stage.recipe.name} gives images, so it can only be the method.")
    _doubt_if_beyond(stages[-1])
    window = {} if settings.method.candidates else vars(settings.fbp)
    fbp = Stage.made(Recipe("FBP", partial(FBP, **window)), scene)
    acquisition = replace(acquisition, stack=stack, noise=noise)
    candidates = _candidates(settings, scene, helix is not None)
    return Plan(acquisition, scene, turns, stages, fbp, FBP(scan, grid), candidates)


def _noise_in_order(noise: ExponentialNoise, order: Tensor) -> ExponentialNoise:
    """A model that changes from view to view must be sorted as the data are."""
    for name in "f", "eta", "sigma":
        value = getattr(noise, name, None)
        if isinstance(value, Tensor) and value.shape[-2:-1] == order.shape:
            noise = with_setting(noise, name, value[..., order, :], may_be_zero=True)
    return noise


def _doubt_if_beyond(stage: Stage) -> None:
    if stage.misses_object:
        doubt(
            "The object reaches beyond the grid, which puts false values into"
            f" {stage.recipe.name}'s image. Use a grid that spans it, or method=kl_pwls."
        )


def _candidates(settings: Settings, scene: Scene, is_helical: bool) -> tuple[Recipe, ...]:
    """Those of `method=auto` that can take this scan."""
    method, kept = settings.method, []
    for recipe in candidates_for_a_cone(method) if scene.slab else method.candidates:
        stage = Stage.first(recipe, scene)
        lack = scene.slab and stage.solves and Budget(stage, settings.slab_gigabytes).shortfall()
        if lack:
            note("found", f"{recipe.name} was not tried: {lack}.")
        elif is_helical and stage.solves and settings.helical.reconstruction != "direct":
            note(
                "found",
                f"{recipe.name} was not tried: it needs helical.reconstruction=rebin or direct.",
            )
        elif stage.misses_object:
            note("found", f"{recipe.name} was not tried: the object reaches far beyond the grid.")
        else:
            kept.append(stage)
    if method.candidates and not kept:
        raise ValueError("None of method.candidates can take this scan. Add fbp or kl_pwls.")
    return tuple(stage.recipe for stage in kept)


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


def _middle_turn(helix: HelicalBeam) -> range:
    """It is taken for a circle."""
    first = max(0, helix.views // helix.views_per_turn - 1) // 2 * helix.views_per_turn
    return range(first, min(first + helix.views_per_turn, helix.views))


@dataclass(frozen=True)
class InOrder:
    order: Tensor

    def __call__(self, slices: Slices) -> Slices:
        if slices.y.shape[-2] < len(self.order):
            raise ValueError("Choosing from the data needs a whole turn. State noise.f and beta.")
        in_order = bool((self.order.diff() == 1).all())
        return slices if in_order else slices.map(lambda t: t[:, self.order])
