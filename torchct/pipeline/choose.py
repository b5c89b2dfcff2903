"""Step 4: choose from the data the method, and each setting that was left open."""

from dataclasses import replace

import torch

from torchct._findings import doubt, muted, note
from torchct._progress import progress_bar
from torchct.methods.held_out import FEWEST_VIEWS
from torchct.pipeline.explain import explain_contest, explain_fit, explain_settings
from torchct.pipeline.judge import Judge
from torchct.pipeline.pilot import Pilot
from torchct.pipeline.plan import Choice, Plan
from torchct.pipeline.stages import Stage
from torchct.pipeline.tuning import Tuning, has_open_settings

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
            tuning = Tuning(stage, Judge(Pilot(plan, (*before, stage))))
            tuning.strengthen(strength)
            explain_settings(tuning, strength)
            found = tuning.settings
        settings.append(found)
        before += (stage.set_to(found),)

    contest = list[Tuning]()
    if plan.candidates:
        contest, best = _contest(plan, before)
    elif has_open_settings(plan.method):
        best = Tuning(plan.method, Judge(Pilot(plan, (*before, plan.method))))
        best.keep_faint_details(rescores=False)
    else:
        return Choice(plan.method.recipe.name, [*settings, {}], None)
    best.strengthen(strength)
    explain_settings(best, strength)
    explain_fit(best, plan.scene.scan)
    records = [
        {"method": t.name, "settings": t.settings, "risk": t.risk, "search": t.curve()}
        for t in contest
    ]
    beta_search = best.curve() if best.searched == "beta" else None
    choice = Choice(best.name, [*settings, best.settings], beta_search, records or None)
    assert best.rehearsal is not None
    # A solve that was told when to stop may take any time.
    is_timed = best.has_open_end or not best.stage.is_image_pwls
    seconds = best.rehearsal.seconds if is_timed else None
    return replace(
        choice, misfit=best.rehearsal.misfit, seconds=seconds, row_seconds=best.pilot.row_seconds
    )


def can_hold_out(plan: Plan) -> bool:
    is_whole_turn = not (helix := plan.acquisition.helix) or helix.views >= helix.views_per_turn
    return is_whole_turn and len(plan.scene.scan.angles) >= FEWEST_VIEWS


@torch.no_grad()
def risk_of(plan: Plan) -> float:
    """Return the error on held-out views, which ranks the jobs of a sweep."""
    return Judge(Pilot(plan, plan.stages)).errors(plan.method).mean().item()


def _contest(plan: Plan, before: tuple[Stage, ...]) -> tuple[list[Tuning], Tuning]:
    """Return each candidate that could be tried, and the winner."""
    contest, findings, judges = list[Tuning](), {}, dict[int, Judge]()
    for recipe in progress_bar(iterable=plan.candidates, desc="Choosing", unit="method", delay=2):
        try:
            with muted() as findings[recipe.name]:
                stage = Stage.first(recipe, plan.scene)
                # Candidates that need the same data share them, and start from each other's images.
                reach = 0 if plan.scene.slab else stage.needs.reach
                judges[reach] = judges.get(reach) or Judge(Pilot(plan, (*before, stage)))
                contest.append(Tuning(stage, judges[reach], must_score=True))
        except ValueError as error:
            if not contest and recipe is plan.candidates[-1]:
                raise
            note("found", f"{recipe.name} could not be tried. {error}")
    while (best := _leader(contest)).rehearsal is None:
        best.keep_faint_details(rescores=True)  # This can cost it the lead.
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
    """Return the first that is close to the best."""
    least = min(contest, key=lambda tuning: tuning.risk)
    spread = max(tuning.risk for tuning in contest) - least.risk

    def is_close(tuning: Tuning) -> bool:
        excess = tuning.errors - least.errors
        chance = excess.std().item() / len(excess) ** 0.5 if len(excess) > 1 else 0.0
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
