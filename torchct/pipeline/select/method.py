"""Choosing the method from the data: each candidate is tuned, and the best is taken."""

from dataclasses import replace

import torch

from torchct._findings import doubt, muted, note
from torchct._progress import progress_bar
from torchct.methods.selection.held_out import FEWEST_VIEWS
from torchct.pipeline.select.beta import Tuning, has_open_settings
from torchct.pipeline.select.explain import explain_contest, explain_fit, explain_settings
from torchct.pipeline.select.pilot import Pilot
from torchct.pipeline.select.trials import Trials
from torchct.pipeline.select.warm_solves import UNSETTLED
from torchct.pipeline.solve.plan import Choice, Plan
from torchct.pipeline.solve.stage import Stage

_CLOSE = 0.03  # of the error
_BY_BRIDGING, _CLOSE_ON_SINGLE_VIEWS = 0.2, 0.02  # of the error
_SMALL_GAP = 0.1  # of that between the best and the worst


@torch.no_grad()
def choose(plan: Plan, strength: float = 1.0) -> Choice:
    """Tune each stage in turn, after those before it. `strength` scales each beta that is found."""
    settings, before = [], tuple[Stage, ...]()
    for stage in plan.stages[:-1]:
        found = {}
        if has_open_settings(stage):
            tuning = Tuning(stage, Trials(Pilot(plan, (*before, stage))))
            tuning.strengthen(strength)
            explain_settings(tuning, strength)
            found = tuning.settings
        settings.append(found)
        before += (stage.set_to(found),)

    contest = list[Tuning]()
    if plan.candidates:
        contest, best = _contest(plan, before)
    elif has_open_settings(plan.method):
        best = Tuning(plan.method, Trials(Pilot(plan, (*before, plan.method))))
        best.refine(rescores=False)
    else:
        return Choice(plan.method.recipe.name, [*settings, {}], None)
    best.strengthen(strength)
    explain_settings(best, strength)
    explain_fit(best, trial := best.try_in_full(), plan.setup)
    records = [
        {"method": t.name, "settings": t.settings, "risk": t.risk, "search": t.curve()}
        for t in contest
    ]
    beta_search = best.curve() if best.searched == "beta" else None
    choice = Choice(best.name, [*settings, best.settings], beta_search, records or None)
    # A solve that was told when to stop may take any time.
    is_timed = best.has_open_end or not best.stage.own_solve
    choice = replace(choice, misfit=trial.misfit, seconds=trial.seconds if is_timed else None)
    is_solved = best.has_open_end and trial.iterations <= best.stage.module.solver.max_iter
    if is_solved and plan.is_one_slice:
        choice = replace(choice, image=trial.images, seconds=0.0)
    return replace(choice, pilot_rows=len(best.pilot.data.y), row_seconds=best.pilot.row_seconds)


@torch.no_grad()
def risk_of(plan: Plan) -> float | None:
    """Return the error on held-out views, which ranks the jobs of a sweep."""
    if len(plan.setup.fan.angles) < FEWEST_VIEWS:
        return None
    return Trials(Pilot(plan, plan.stages)).errors(plan.method).mean().item()


def _contest(plan: Plan, before: tuple[Stage, ...]) -> tuple[list[Tuning], Tuning]:
    """Return each candidate that could be tried, and the winner."""
    contest, findings, trials_by_reach = list[Tuning](), {}, dict[int, Trials]()
    for recipe in progress_bar(iterable=plan.candidates, desc="Choosing", unit="method", delay=2):
        try:
            with muted() as findings[recipe.name]:
                stage = Stage.first(recipe, plan.setup)
                # Candidates that need the same data share them, and start from each other's images.
                reach = 0 if plan.setup.in_3d else stage.needs.reach
                trials_by_reach[reach] = trials_by_reach.get(reach) or Trials(
                    Pilot(plan, (*before, stage))
                )
                solves = (tuning for tuning in contest if tuning.stage.own_solve)
                rival = min(solves, key=lambda tuning: tuning.risk, default=None)
                contest.append(Tuning(stage, trials_by_reach[reach], True, rival))
        except ValueError as error:
            if not contest and recipe is plan.candidates[-1]:
                raise
            note("found", f"{recipe.name} could not be tried. {error}")
    while not (best := _leader(contest)).is_final:
        best.refine(rescores=True)  # This can cost it the lead.
    for finding in findings[best.name]:
        if finding.kind == "doubted":
            doubt(finding.text)
    explain_contest(contest, best)
    return contest, best


def _leader(contest: list[Tuning]) -> Tuning:
    best = _winner(contest)
    if _only_bridges_better(best, contest):
        return _leader([tuning for tuning in contest if tuning is not best])
    return best


def _winner(contest: list[Tuning]) -> Tuning:
    """Return the first that is close to the best.

    The held-out views' own noise can hide a large gain. Where that noise is nearly all of their
    error, the model holds and a solve makes the most of it, so the solves then come first.
    """
    least = min(contest, key=lambda tuning: tuning.risk)
    if least.model_holds:
        contest = sorted(contest, key=lambda tuning: not tuning.stage.solves)
    spread = max(tuning.risk for tuning in contest) - least.risk

    def is_close(tuning: Tuning) -> bool:
        excess = tuning.errors - least.errors
        chance = excess.std().item() / len(excess) ** 0.5 if len(excess) > 1 else 0.0
        # A later solve goes on from an earlier one, so it gains what that left unsettled.
        if tuning.stage.own_solve and least.stage.own_solve and not least.model_holds:
            chance = max(chance, max(UNSETTLED) * least.risk)
        return excess.mean().item() <= min(max(chance, _SMALL_GAP * spread), _CLOSE * least.risk)

    return next(filter(is_close, contest))


def _only_bridges_better(best: Tuning, contest: list[Tuning]) -> bool:
    """Return whether a solve owes its lead over an earlier one to the gaps that runs leave.

    A complete scan has no such gaps, so the lead must hold on single held-out views too.
    """
    if best.pilot.is_incomplete or not best.stage.bridges_gaps:
        return False
    rivals = (
        tuning
        for tuning in contest[: contest.index(best)]
        if tuning.stage.bridges_gaps and tuning.risk < (1 + _BY_BRIDGING) * best.risk
    )
    return any(
        rival.risk_on_single_views < (1 + _CLOSE_ON_SINGLE_VIEWS) * best.risk_on_single_views
        for rival in rivals
    )
