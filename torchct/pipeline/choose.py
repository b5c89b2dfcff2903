"""Step 4: choose from the data the method, and each setting that was left open."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchct._findings import doubt, muted, note
from torchct.methods.held_out import ENOUGH_VIEWS, FEWEST_VIEWS
from torchct.methods.image_pwls import ImagePWLS
from torchct.methods.search import search
from torchct.methods.suiting import usual_beta
from torchct.objectives.penalties import Quadratic, uniform_delta
from torchct.objectives.ridges import suited
from torchct.pipeline.judge import Judge
from torchct.pipeline.plan import Choice, Plan
from torchct.pipeline.recipes import Recipe
from torchct.pipeline.stages import Stage, prior_of
from torchct.units import WATER

_CUTOFFS = 1.0, 0.8, 0.65, 0.5, 0.4, 0.3, 0.22, 0.16, 0.11, 0.08
# Shares of the error. Most of it is the held views' own noise, so a small share can matter.
_LEVEL, _CLOSE = 1e-3, 5e-3
_SMALL_GAP = 0.1  # of that between the best and the worst


@dataclass
class _Tuned:
    """A stage's chosen settings, and the errors of the held views at each value that was tried."""

    name: str
    settings: dict[str, Any] = field(default_factory=dict)
    searched: str | None = None
    trials: dict[float, Tensor] = field(default_factory=dict)

    @property
    def errors(self) -> Tensor:
        return min(self.trials.values(), key=torch.mean)

    @property
    def risk(self) -> float:
        return self.errors.mean().item()

    def curve(self) -> list[dict[str, float]]:
        trials = sorted(self.trials.items()) if self.searched else ()
        return [{str(self.searched): at, "risk": errors.mean().item()} for at, errors in trials]


@torch.no_grad()
def choose(plan: Plan) -> Choice:
    """Each stage in turn, after those before it."""
    settings: list[dict[str, Any]] = []
    stages: tuple[Stage, ...] = ()
    for stage in plan.stages[:-1]:
        tuned = _tuned(stage.recipe, plan, stages)
        _report(tuned)
        settings.append(tuned.settings)
        stages += (stage.set_to(tuned.settings),)

    if not plan.candidates:
        _report(best := _tuned(plan.method.recipe, plan, stages))
        return Choice(best.name, [*settings, best.settings], best.curve() or None)

    contest, doubts = [], {}
    for recipe in plan.candidates:
        try:
            with muted() as found:
                contest.append(_tuned(recipe, plan, stages, must_score=True))
        except ValueError as error:
            if not contest and recipe is plan.candidates[-1]:
                raise
            note("found", f"{recipe.name} could not be tried. {error}")
        doubts[recipe.name] = found
    best = _winner(contest)
    for finding in doubts[best.name]:
        if finding.kind == "doubted":
            doubt(finding.text)
    _report(best)
    records = [
        {"method": t.name, "settings": t.settings, "risk": t.risk, "search": t.curve()}
        for t in contest
    ]
    beta_search = best.curve() if best.searched == "beta" else None
    return Choice(best.name, [*settings, best.settings], beta_search, records)


def can_hold_out(plan: Plan) -> bool:
    is_whole_turn = not (helix := plan.acquisition.helix) or helix.views >= helix.views_per_turn
    return is_whole_turn and len(plan.scene.scan.angles) >= FEWEST_VIEWS


@torch.no_grad()
def risk_of(plan: Plan) -> float:
    """The error on held-out views, which ranks the jobs of a sweep."""
    return Judge(plan, plan.stages).errors(plan.method).mean().item()


def _tuned(
    recipe: Recipe, plan: Plan, before: tuple[Stage, ...], must_score: bool = False
) -> _Tuned:
    tuned, seeks_beta = _Tuned(recipe.name), recipe.is_auto and recipe.has_beta
    if not (seeks_beta or recipe.seeks_delta or must_score):
        return tuned
    stage = Stage.first(recipe, plan.scene)
    judge = Judge(plan, (*before, stage))

    def risk(value: float) -> float:
        tried = {tuned.searched: value} if tuned.searched else {}
        tuned.trials[value] = judge.errors(stage.set_to(tuned.settings | tried))
        return tuned.trials[value].mean().item()

    if recipe.seeks_delta:
        scales, prior = judge.scales, prior_of(stage)
        delta = suited(prior, scales.level, scales.noise)[0].item() if prior else scales.delta
        tuned.settings["delta"] = _rounded(delta)
    if seeks_beta:
        tuned.searched, start = "beta", _first_beta(stage.set_to(tuned.settings), judge)
        is_wary = len(plan.scene.scan.angles) < ENOUGH_VIEWS
        tuned.settings["beta"] = _rounded(search(risk, start, _LEVEL, is_wary).beta)
    elif must_score and recipe.name == "fbp":
        tuned.searched, tuned.settings["window"] = "cutoff", "hann"
        for cutoff in _CUTOFFS:
            if risk(cutoff) > tuned.risk:
                break
            tuned.settings["cutoff"] = cutoff
    elif must_score:
        risk(0.0)
    return tuned


def _first_beta(stage: Stage, judge: Judge) -> float:
    own = float(torch.as_tensor(stage.recipe.own_beta(), dtype=torch.float64).mean())
    if not stage.gives_images or stage.scene.noise is None or judge.scales.level <= 0:
        return own
    if prior := prior_of(stage):
        return usual_beta(prior, judge.scales)
    if isinstance(stage.module, ImagePWLS):
        delta = uniform_delta(penalty := stage.module.penalty)
        if delta or type(penalty) is Quadratic:
            return judge.scales.beta(delta)
    return own * (WATER / judge.scales.level) ** 2  # an image penalty squares attenuations


def _winner(contest: list[_Tuned]) -> _Tuned:
    """The first that is close to the best."""
    least = min(contest, key=lambda tuned: tuned.risk)
    spread = max(tuned.risk for tuned in contest) - least.risk

    def is_close(tuned: _Tuned) -> bool:
        excess = tuned.errors - least.errors
        chance = excess.std().item() / len(excess) ** 0.5 if len(excess) > 1 else 0.0
        return excess.mean().item() <= max(chance, min(_CLOSE * least.risk, _SMALL_GAP * spread))

    winner = next(filter(is_close, contest))
    others = [t for t in contest if t is not winner]
    if others and winner.risk > 0:
        gaps = ", and ".join(f"{t.name}'s error {_compared(t.risk, winner.risk)}" for t in others)
        why = (
            "it predicts held-out views best"
            if winner is least
            else "it is close to the best, and listed first"
        )
        note("found", f"{winner.name} was chosen, since {why}: {gaps}.")
    return winner


def _compared(risk: float, base: float) -> str:
    return f"is {100 * abs(risk / base - 1):.1f}% {'larger' if risk >= base else 'smaller'}"


def _report(tuned: _Tuned) -> None:
    """By their keys, so that they can be stated."""
    name, settings = tuned.name, tuned.settings
    if "delta" in settings:
        stated = f"penalty.delta = {settings['delta']:g}"
        note("found", f"The scan's noise and contrast give {name} {stated}.")
    if key := tuned.searched:
        stated = "window = hann and " * (key == "cutoff") + f"{key} = {settings[key]:g}"
        note("found", f"The estimated error of {name} is least at {stated}.")


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
