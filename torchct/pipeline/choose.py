"""Step 4: choose from the data each beta that was left open."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchct._findings import note
from torchct.methods.image_pwls import ImagePWLS, for_trials
from torchct.methods.tuning import BetaChoice, Risk, search
from torchct.pipeline.plan import Plan
from torchct.pipeline.stack import Slices
from torchct.pipeline.stages import Stage
from torchct.units import WATER


@torch.no_grad()
def choose(plan: Plan) -> list[BetaChoice | None]:
    """For each stage. Each is judged alone, since earlier stages leave the noise correlated."""
    is_open = [stage.recipe.is_auto and stage.recipe.has_beta for stage in plan.stages]
    if not any(is_open):
        return [None] * len(is_open)
    judge = _Judge(plan)
    return [judge.best(s) if is_open[n] else None for n, s in enumerate(plan.stages)]


@torch.no_grad()
def risk_of(plan: Plan) -> float:
    """The method's estimated mean squared error, which ranks the jobs of a sweep."""
    judge = _Judge(plan)
    return judge.risk(judge.trial(plan.method), plan.method.beta)


class _Judge:
    def __init__(self, plan: Plan) -> None:
        middle, noise = plan.turns.leader, plan.scene.noise
        assert noise is not None
        self._fbp, (self._pilot, self._keep) = plan.fbp, plan.around(middle, middle + 1)
        self.risk = Risk(self._pilot.y, noise, plan.ramp, None, self._keep)

    def best(self, stage: Stage) -> BetaChoice:
        start = float(torch.as_tensor(stage.recipe.own_beta(), dtype=torch.float64).mean())
        if stage.gives_images and self.risk.level > 0:  # an image penalty squares attenuations
            start *= (WATER / self.risk.level) ** 2
        choice = search(self.risk, self.trial(stage), start)
        beta = float(f"{choice.beta:.3g}")
        note("found", f"The estimated error of {stage.recipe.name} is least at beta = {beta:g}.")
        return replace(choice, beta=beta)

    def trial(self, stage: Stage) -> Callable[[Tensor, float], Tensor]:
        def reconstruct(y: Tensor, beta: float) -> Tensor:
            tried = stage.at(beta)
            if isinstance(tried.module, ImagePWLS):
                tried = replace(tried, module=for_trials(tried.module))
            slices: Slices = replace(self._pilot, y=y)
            result = tried(slices, self._keep)
            return result if stage.gives_images else self._fbp(result)

        return reconstruct
