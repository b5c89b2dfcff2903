"""Training the method's ridge prior on the scan at hand."""

from dataclasses import replace

import torch
from tqdm import trange

from torchct._findings import doubt, muted, note
from torchct.learning.lessons import Lesson, Trainer, take_in_betas
from torchct.methods.suiting import usual_beta
from torchct.objectives.ridges import RidgePrior, as_plain, from_plain
from torchct.pipeline.choose import choose
from torchct.pipeline.judge import Judge
from torchct.pipeline.mend import LEAST_SIGNAL, signal
from torchct.pipeline.plan import Choice, Plan
from torchct.pipeline.sections import FineTune
from torchct.pipeline.stages import Stage, prior_of

# Each holds out other views. None is the one by which beta is chosen, and the result is checked.
_TURNS = 4, 2, 6, 1, 5


def check_tunable(plan: Plan) -> None:
    if plan.candidates or not prior_of(plan.method) or not plan.method.recipe.bound.get("penalty"):
        raise ValueError("fine_tune.steps trains a ridge prior. Add method=learned_pwls.")


def fine_tuned(plan: Plan, first: Choice, settings: FineTune) -> Choice:
    """`first` is the choice for the prior as it came."""
    chosen = plan.as_chosen(first)
    own = prior_of(chosen.method)
    assert own is not None
    prior = from_plain(RidgePrior, as_plain(own), None, own.axes)
    uses_truth = settings.reference and plan.turns.middle().truth is not None
    lessons = _lessons(chosen, prior, settings, uses_truth)
    trainer = Trainer(prior, settings.steps, settings.learning_rate)
    for step in trange(settings.steps, desc="Fine-tuning", leave=False, disable=None):
        trainer.step(lessons[step % len(lessons)])
    take_in_betas(prior, lessons)

    weights = {"prior": as_plain(prior)}
    recipe = plan.method.recipe.bound_to(weights)
    with muted():
        after = choose(replace(plan, stages=(*plan.stages[:-1], Stage.first(recipe, plan.scene))))
    after = replace(after, settings=[*after.settings[:-1], weights | after.settings[-1]])
    before, now = (_risk(plan.as_chosen(choice)) for choice in (first, after))
    change = f"{100 * abs(now / before - 1):.2f}% {'larger' if now > before else 'smaller'}"
    if now > before and not uses_truth:
        doubt(
            f"Fine-tuning made the error on other held-out views {change}, so the prior stays as it"
            " was. Try a lower fine_tune.learning_rate, or more slices."
        )
        return first
    stated = ", ".join(f"{k} = {v:g}" for k, v in after.settings[-1].items() if k != "prior")
    note(
        "found",
        f"The prior was fine-tuned on {'the images' if uses_truth else 'held-out views'}"
        f"{f', and now has {stated}' if stated else ''}. The estimated error is {change}.",
    )
    return after


def _lessons(plan: Plan, prior: RidgePrior, settings: FineTune, uses_truth: bool) -> list[Lesson]:
    places = _slices(plan, settings.slices)
    lessons = []
    for n in range(min(settings.steps, max(len(places), 1 if uses_truth else len(_TURNS)))):
        led = replace(plan, turns=replace(plan.turns, pilot=places[n % len(places)]))
        judge = Judge(led, plan.stages, _TURNS[n % len(_TURNS)])
        lessons.append(lesson := judge.lesson(plan.method, uses_truth))
        beta = torch.as_tensor(plan.method.module.beta).mean().item()
        if beta > 0:
            lesson.shift.data.fill_(beta / usual_beta(prior, judge.scales)).log_()
    return lessons


def _slices(plan: Plan, most: int) -> list[int]:
    """Spread over those that show something. Of a cone or a helix, the leading row."""
    turns, is_stack = plan.turns, not (plan.acquisition.cone or plan.acquisition.helix)
    spread = {int((n + 0.5) * turns.count / most) for n in range(most)} if is_stack else set()
    with muted():
        showing = [n for n in sorted(spread) if signal(turns.load(n, n + 1)) >= LEAST_SIGNAL]
    return showing or [turns.leader]


@torch.no_grad()
def _risk(plan: Plan) -> float:
    """The second solve goes on from the first, since the difference that is sought is small."""
    judge = Judge(plan, plan.stages)
    return [judge.errors(plan.method).mean().item() for _ in range(2)][-1]
