"""The stages of a run, made for its data."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from torchct._findings import doubt, note
from torchct.io.contents import Contents
from torchct.noise.models import ExponentialNoise
from torchct.operators.fbp import no_fbp
from torchct.operators.rough_fbp import RoughFBP
from torchct.pipeline.config.recipes import Recipe, candidates_for_a_cone
from torchct.pipeline.prepare.dose import estimated_noise
from torchct.pipeline.prepare.hardening import Unharden, hardening_curve, with_curve
from torchct.pipeline.prepare.metal import TakeOutMetal, can_take_out_metal, shows_metal
from torchct.pipeline.setup import Setup
from torchct.pipeline.solve.memory import Budget
from torchct.pipeline.solve.object_support import widened, with_support, within_detector
from torchct.pipeline.solve.stage import Stage
from torchct.pipeline.stream import ROWS, Block, Stream


@dataclass(frozen=True)
class Choice:
    """What was chosen from the data, as plain data.

    Attributes:
        settings: for each stage.
        beta_search: the method's trials.
        candidates: those of `method=auto`, each with its settings and trials.
        misfit: the root mean square of the pilot's residual, over the noise.
        seconds: the time that the method took on the pilot, if the rest will keep that pace.
        pilot_rows: the rows of data that the pilot has.
        row_seconds: the time that a row of the data took to read and mend.
        image: the result itself, if the pilot was all of the data. It is not stored.
    """

    method: str
    settings: list[dict[str, Any]]
    beta_search: list[dict[str, float]] | None
    candidates: list[dict[str, Any]] | None = None
    misfit: float | None = None
    seconds: float | None = None
    pilot_rows: int = 1
    row_seconds: float = 0.0
    image: Tensor | None = None


@dataclass(frozen=True)
class Plan:
    """All that it takes to reconstruct any slice.

    Attributes:
        stream: the data on the run's device, with their views sorted.
        sinograms: the same as sinograms of the setup's fan, on which settings are chosen.
        stages: those on the sinogram, and then the method.
        fbp: follows a method that gives sinograms.
        candidates: the methods that `method=auto` has yet to choose from.
    """

    setup: Setup
    stream: Stream
    sinograms: Stream
    stages: tuple[Stage, ...]
    fbp: Stage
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
        """Whether the result is the plain ramp FBP with which it would be compared."""
        return self.imaging.is_ramp and not (self.restorers or self.setup.truncation)

    @property
    def is_one_slice(self) -> bool:
        return _is_one_slice(self.setup) and not self.setup.orbit.has_depth

    def started_at(self, image: Tensor | None) -> "Plan":
        """Return the plan of a solve that has already led to this image, if there is one."""
        if image is None:
            return self
        return replace(self, stages=(*self.stages[:-1], self.method.started_at(image)))

    def uncorrected(self) -> "Plan | None":
        if (stream := self.setup.uncorrected) is None:
            return None
        return replace(self, stream=stream.then(partial(_for_the_methods, self.setup)))

    def widened(self, stage: Stage, slab: Setup, y: Tensor) -> Stage:
        """Return the stage on a grid that holds the object in a slab's data, if it needs one."""
        if not stage.needs.explains_rays or _is_one_slice(self.setup):
            return stage
        if (span := widened(replace(slab, span=stage.setup.span), y)) != stage.setup.span:
            stage = Stage.made(stage.recipe, replace(stage.setup, span=span), stage.beta)
            _doubt_if_cut_off(stage)
        return stage

    def as_chosen(self, choice: Choice) -> "Plan":
        stages = list(self.stages)
        for recipe in (r for r in self.candidates if r.name == choice.method):
            stages[-1] = Stage.first(recipe, self.setup)
        pairs = zip(stages, choice.settings, strict=True)
        return replace(self, stages=tuple(s.set_to(chosen) for s, chosen in pairs), candidates=())


def plan_for(setup: Setup, stream: Stream, measured: Contents | None, ranked: bool) -> Plan:
    """Make the stages, for data that were `measured`, or else simulated.

    A run that is `ranked` against others always needs the noise.
    """
    settings = setup.settings
    setup.orbit.check(setup.volume)
    stream = stream.then(partial(_for_the_methods, setup))
    stream = stream.held() if _is_one_slice(setup) else stream
    sinograms = setup.orbit.sinograms(stream.then(setup.weighted))
    setup = replace(setup, noise=_noise(setup, sinograms, ranked))

    truncation = measured is not None and settings.correct.truncation
    setup = with_support(setup, sinograms, truncation)
    if truncation and not setup.truncation and not _is_one_slice(setup):
        stream = stream.then(partial(within_detector, setup.fan))
    if (curve := hardening_curve(setup, sinograms, measured)) is not None:
        stream, sinograms = (data.then(Unharden(curve)) for data in (stream, sinograms))
        is_own = setup.noise is getattr(settings.method.ready, "noise", False)
        setup = replace(setup, hardening=curve) if is_own else with_curve(setup, curve)
    if measured is not None and can_take_out_metal(setup):
        stream = stream.then(TakeOutMetal(setup, stream))
        stream = stream.held() if _is_one_slice(setup) else stream
        if setup.orbit.axis == ROWS or shows_metal(sinograms.load().y):  # A helix's are costly.
            sinograms = setup.orbit.sinograms(stream.then(setup.weighted))
    stages = tuple(Stage.first(recipe, setup) for recipe in settings.stages)
    for stage in stages[:-1]:
        if stage.gives_images:
            raise ValueError(f"{stage.recipe.name} gives images, so it can only be the method.")
    if (fault := setup.orbit.why_no_fbp) and not (stages[-1].solves or settings.method.candidates):
        raise ValueError(f"{stages[-1].recipe.name} ends in FBP. {no_fbp(fault)}")
    _doubt_if_cut_off(stages[-1])
    window = {} if settings.method.candidates else vars(settings.fbp)
    fbp = Stage.made(Recipe("FBP", partial(RoughFBP, **window)), setup)
    plan = Plan(setup, stream, sinograms, stages, fbp, _candidates(setup))
    _check_can_stream(plan)
    return plan


def _is_one_slice(setup: Setup) -> bool:
    return setup.orbit.axis == ROWS and len(setup.orbit.part) == 1


def _for_the_methods(setup: Setup, block: Block) -> Block:
    """Move data to the run's device, and sort the views, since methods smooth across them."""
    dtype = setup.settings.torch_dtype
    moved = block.map(lambda t: t.to(setup.device, dtype if t.is_floating_point() else None))
    return moved.map(setup.order.sort)


def _noise(setup: Setup, sinograms: Stream, ranked: bool) -> ExponentialNoise | None:
    settings = setup.settings
    # Weights for a ready module must be on the scale of its own model, which its beta suits.
    own = getattr(settings.method.ready, "noise", None)
    if noise := own if isinstance(own, ExponentialNoise) else setup.noise:
        return noise
    if any(recipe.needs_noise for recipe in settings.stages):
        return estimated_noise(sinograms.middle(), settings.noise.eta)
    if ranked or settings.mask.channels or settings.mask.non_finite:
        with suppress(ValueError):
            return estimated_noise(sinograms.middle(), settings.noise.eta)
    return None


def _doubt_if_cut_off(stage: Stage) -> None:
    name, setup = stage.recipe.name, stage.setup
    may_leave_grid = setup.span != setup.plane or setup.orbit.has_depth
    is_cut = setup.truncation or (may_leave_grid and stage.recipe.asks_for("projector"))
    if stage.misses_object:
        doubt(
            f"The object reaches beyond the grid, which puts false values into {name}'s image. Use"
            " a grid that spans it, or method=kl_pwls."
        )
    elif is_cut and stage.gives_images and stage.needs.explains_rays is None:
        doubt(
            f"Rays pass through matter beyond the detector, the grid or the slab, and {name} was"
            " not made to allow for that. State needs = ct.Needs(..., explains_rays=True) if it"
            " fits projections to the data, or False if it backprojects them."
        )


def _check_can_stream(plan: Plan) -> None:
    stage, orbit = plan.imaging, plan.setup.orbit
    if orbit.has_depth and not (orbit.tries_in_3d or stage.follows_slabs):
        raise ValueError(
            f"{stage.recipe.name} cannot be made for each part of a helix: it is a ready module,"
            " holds a map, or changes FBP's forward. Add helical.reconstruction=rebin."
        )
    if lack := (budget := Budget(stage, bool(plan.restorers))).shortfall():
        raise ValueError(f"{plan.method.recipe.name} does not fit: {lack}. {budget.advice()}")


def _candidates(setup: Setup) -> tuple[Recipe, ...]:
    """Return those of `method=auto`'s candidates that can take this scan."""
    method, kept = setup.settings.method, []
    for recipe in candidates_for_a_cone(method) if setup.in_3d else method.candidates:
        if setup.orbit.why_no_fbp and not recipe.asks_for("projector"):
            continue
        stage = Stage.first(recipe, setup)
        if lack := stage.solves and Budget(stage).shortfall():
            note("found", f"{recipe.name} was not tried: {lack}.")
        elif stage.misses_object:
            note("found", f"{recipe.name} was not tried: the object reaches far beyond the grid.")
        else:
            kept.append(recipe)
    if method.candidates and not kept and setup.orbit.why_no_fbp:
        raise ValueError(
            "Only a solve takes this orbit, and none of method.candidates is one that fits."
        )
    if method.candidates and not kept:
        raise ValueError("None of method.candidates can take this scan. Add fbp or kl_pwls.")
    return tuple(kept)
