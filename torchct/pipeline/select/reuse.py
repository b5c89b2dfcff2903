"""Taking an earlier run's choices in place of a search."""

import math

from torchct._findings import doubt, note
from torchct.pipeline.config.choices import Choices
from torchct.pipeline.select.beta import has_open_settings
from torchct.pipeline.solve.plan import Choice, Plan
from torchct.pipeline.solve.stage import Stage

_SAME_PIXELS = 0.1


def reused(plan: Plan, chosen: Choices, strength: float) -> Choice:
    """Return the choice that the file holds, once it is sure to suit these stages."""
    methods = [Stage.first(r, plan.setup) for r in plan.candidates if r.name == chosen.method]
    if plan.candidates and not methods:
        raise ValueError(
            f"choices= names {chosen.method}, which is no candidate that fits this scan. Raise"
            " slab_gigabytes, or leave choices= out."
        )
    stages = *plan.stages[:-1], *(methods or [plan.method])
    fits = len(stages) == len(chosen.settings) and stages[-1].recipe.name == chosen.method
    if not fits or any(
        ("beta" in own) != stage.recipe.seeks_beta or (has_open_settings(stage) and not own)
        for stage, own in zip(stages, chosen.settings, strict=True)
    ):
        raise ValueError(
            f"choices= gives the method, {chosen.method}, with its beta and its sinogram stages."
            " Leave those keys out, or leave out choices=."
        )
    settings = [
        {key: value * strength if key == "beta" else value for key, value in own.items()}
        for own in chosen.settings
    ]
    note("found", f"{chosen.method} and its settings were taken from choices=, and not sought.")
    spacing = plan.setup.plane.spacing
    if any(settings) and not math.isclose(spacing, chosen.spacing_mm, rel_tol=_SAME_PIXELS):
        doubt(
            f"choices= was made for pixels of {chosen.spacing_mm:.4g} mm, and these are"
            f" {spacing:.4g} mm, so its settings may smooth too much or too little."
        )
    return Choice(chosen.method, settings, None)
