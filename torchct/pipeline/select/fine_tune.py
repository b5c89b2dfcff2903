"""Training the method's ridge prior on the scan at hand."""

import math
from dataclasses import replace

import torch

from torchct._findings import doubt, muted, note
from torchct._progress import progress_bar
from torchct.learning.lessons import Lesson, Trainer, strengthen, take_in_betas
from torchct.methods.prior_settings import usual_beta
from torchct.objectives.ridges import RidgePrior, as_plain, from_plain
from torchct.pipeline.config.sections import FineTune
from torchct.pipeline.prepare.defects import LEAST_SIGNAL, signal
from torchct.pipeline.select.method import choose
from torchct.pipeline.select.pilot import Pilot
from torchct.pipeline.select.trials import Trials
from torchct.pipeline.solve.plan import Choice, Plan
from torchct.pipeline.solve.route import Route
from torchct.pipeline.solve.stage import Stage
from torchct.pipeline.stream import Block

# Each holds out other views. None is the one by which beta is chosen, and the result is checked.
_TURNS = 4, 2, 6, 1, 5
_GENTLER = "a lower fine_tune.learning_rate"


def check_tunable(plan: Plan) -> None:
    if plan.candidates or not plan.method.prior:
        raise ValueError("fine_tune.steps trains a ridge prior. Add method=learned_pwls.")
    if "penalty" not in plan.method.recipe.bound:
        raise ValueError(
            "A ready module is never changed. To fine-tune its prior, pass"
            ' method={"name": "learned_pwls", "penalty": prior}.'
        )


def tuned_prior(chosen: Plan) -> RidgePrior:
    """Return a copy of the prior that leaves delta to the next scan, unless it was stated."""
    own = chosen.method.prior
    assert own is not None
    delta = None if chosen.method.recipe.seeks_delta else own.delta
    delta = delta.detach() if isinstance(delta, torch.Tensor) else delta
    return from_plain(RidgePrior, as_plain(own), delta, own.axes)


@torch.inference_mode(False)
@torch.no_grad()
def fine_tuned(plan: Plan, first: Choice, settings: FineTune, strength: float) -> Choice:
    """Return the choice with a trained prior, or the `first` choice if training does not help."""
    plan = replace(plan, stream=plan.stream.then(_copied), sinograms=plan.sinograms.then(_copied))
    has_truth = plan.setup.truth_at is not None and not plan.setup.orbit.has_depth
    uses_truth = settings.reference and has_truth
    places = _slices(plan, min(settings.slices, settings.steps))
    weights = {"prior": as_plain(_trained(plan.as_chosen(first), settings, places, uses_truth))}
    stage = Stage.first(plan.method.recipe.bound_to(weights), plan.setup)
    with muted():
        after = choose(replace(plan, stages=(*plan.stages[:-1], stage)), strength)
        stated = ", ".join(f"{name} = {value:g}" for name, value in after.settings[-1].items())
        after = replace(after, settings=[*after.settings[:-1], weights | after.settings[-1]])
        plans = plan.as_chosen(first), plan.as_chosen(after)
        before, now = (_true_error(p, places) if uses_truth else _risk(p) for p in plans)

    target = "the images" if uses_truth else "held-out views"
    change = f"The mean squared error {'there' if uses_truth else 'on other held-out views'} "
    change += (
        f"{'fell' if now < before else 'rose'} by {100 * abs(now - before) / (before or 1):.2f}%"
    )
    if not now < before:
        doubt(f"Fine-tuning did not help, so the prior stays as it was. {change}. Try {_GENTLER}.")
        return first
    note(
        "found",
        f"The prior was fine-tuned on {target}{stated and f', and takes {stated}'}. {change}.",
    )
    return after


def _trained(plan: Plan, settings: FineTune, places: list[int], uses_truth: bool) -> RidgePrior:
    prior, lessons = tuned_prior(plan), list[Lesson]()
    beta = torch.as_tensor(plan.method.module.beta).double().mean().item()
    if beta == 0:
        raise ValueError("With beta = 0 the prior has no effect, and cannot be trained.")
    for n in range(min(settings.steps, max(len(places), 1 if uses_truth else len(_TURNS)))):
        led = replace(plan, sinograms=replace(plan.sinograms, best_row=places[n % len(places)]))
        trials = Trials(Pilot(led, plan.stages), _TURNS[n % len(_TURNS)])
        lessons.append(lesson := trials.lesson(plan.method, uses_truth))
        lesson.shift.fill_(math.log(beta / usual_beta(prior, trials.pilot.scales(plan.method))))
    trainer = Trainer(prior, settings.steps, settings.learning_rate)
    for step in progress_bar(iterable=range(settings.steps), desc="Fine-tuning"):
        try:
            trainer.step(lessons[step % len(lessons)])
        except ValueError as error:
            if step == 0:
                raise
            raise ValueError(f"Fine-tuning diverged in step {step + 1}. Try {_GENTLER}.") from error
    take_in_betas(prior, lessons)
    if not plan.method.recipe.is_auto:  # Then the beta that was stated must be the best.
        scales = Pilot(plan, plan.stages).scales(plan.method)
        strengthen(prior, math.log(usual_beta(prior, scales) / beta))
    return prior


def _copied(block: Block) -> Block:
    """Free a block from the caller's graph, and from inference mode."""
    return block.map(lambda t: t.detach().clone())


def _slices(plan: Plan, most: int) -> list[int]:
    """Return slices to train on that show something. A cone or a helix has only its leading row."""
    rows, is_stack = plan.sinograms, not plan.setup.orbit.has_depth
    spread = {int((n + 0.5) * rows.count / most) for n in range(most)} if is_stack else set()
    with muted():
        showing = [n for n in sorted(spread) if signal(rows.load(n, n + 1)) >= LEAST_SIGNAL]
    return showing or [rows.pilot_row]


def _true_error(plan: Plan, places: list[int]) -> float:
    chunks = (Route(plan)(range(n, n + 1)) for n in places)
    errors = [c.images.cpu() - c.truth for c in chunks if c.truth is not None]
    return torch.cat(errors).square().mean().item()


def _risk(plan: Plan) -> float:
    """Return the held-out error after two solves in a row, since the gain may be small."""
    trials = Trials(Pilot(plan, plan.stages))
    return [trials.errors(plan.method).mean().item() for _ in range(2)][-1]
