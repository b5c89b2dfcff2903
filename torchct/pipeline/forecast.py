"""Saying how long `method=auto` will take, before it starts."""

import math
import sys
import time

import torch

from torchct.methods.image_pwls import ImagePWLS
from torchct.pipeline.judge import thin_slab
from torchct.pipeline.plan import Plan
from torchct.pipeline.stages import Stage

# In projections with their adjoints.
_CHOICE, _SLICE = 130, 35
_WORTH_SAYING = 60  # seconds


@torch.no_grad()
def forecast(plan: Plan, slices: int, is_quiet: bool) -> None:
    """A call that `is_quiet` may be one of many, and says nothing of a short wait."""
    stages = (Stage.first(recipe, plan.scene) for recipe in plan.candidates)
    slow = next((stage for stage in stages if isinstance(stage.module, ImagePWLS)), None)
    if slow is None:
        return
    A, least = slow.on_slab(thin_slab(plan)).module.projector, math.inf
    image = torch.ones(A.grid.shape, dtype=plan.scene.dtype, device=plan.scene.device)
    for _ in range(2):  # the first may compile
        began = time.perf_counter()
        A.T(A(image)).sum().item()
        least = min(least, time.perf_counter() - began)
    whole = (_CHOICE + slices * _SLICE / (1, *A.grid.shape)[-3]) * least
    if (slices > 1 and not is_quiet) or whole > _WORTH_SAYING:
        print(
            f"Choosing the method takes about {_spoken(_CHOICE * least)}, and the whole run up to"
            f" about {_spoken(whole)}. For a quick one, add"
            f" method=kl_pwls{', or take fewer slices=' * (slices > 1)}.",
            file=sys.stderr,
            flush=True,
        )


def _spoken(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 100 else (60, "min") if seconds < 6000 else (3600, "h")
    return f"{float(f'{max(1, seconds / size):.2g}'):g} {unit}"
