"""The findings that say what was chosen, why, and how well it fits the data."""

import math
from collections.abc import Mapping
from typing import Any

from torchct._findings import doubt, note
from torchct.methods.open_regions import covered_arc
from torchct.pipeline.select.beta import Tuning
from torchct.pipeline.select.full_trial import FullTrial
from torchct.pipeline.setup import Setup

_KEYS = {"delta": "penalty.delta", "prior": "penalty.file", "stop_after": "solver.stop_after"}
_WITHIN_NOISE, _FAR_BEYOND_NOISE = 1.5, 2.0
_MOST_UNEXPLAINED = 0.25  # of the data's variance
_USABLE_DEGREES, _USABLE_VIEWS = 45, 8


def as_keys(method: str, settings: Mapping[str, Any]) -> str:
    """Return the words that state a method and its settings to the command."""
    if "prior" in settings:  # Fine-tuning writes it beside the image.
        settings = {**settings, "prior": "prior.json"}
    keys = (
        f"method.{_KEYS.get(name, name)}={value if isinstance(value, str) else format(value, 'g')}"
        for name, value in settings.items()
    )
    return " ".join([f"method={method}", *keys])


def explain_contest(contest: list[Tuning], winner: Tuning) -> None:
    others = [tuning for tuning in contest if tuning is not winner]
    if not others or winner.risk <= 0:
        return
    gaps = ", and ".join(
        f"{t.name}'s error {_compared(t.risk, winner.risk)}"
        + " at the one beta tried" * (not t.is_searched)
        for t in others
    )
    is_least = all(winner.risk <= tuning.risk for tuning in others)
    why = "it predicts held-out views best" if is_least else "no other is clearly better"
    note("found", f"{winner.name} was chosen, since {why}: {gaps}.")


def explain_settings(tuning: Tuning, strength: float) -> None:
    name, settings, key = tuning.name, tuning.settings, tuning.searched
    if "delta" in settings:
        note(
            "found",
            f"The scan's noise and contrast give {name} penalty.delta = {settings['delta']:g}.",
        )
    if settings.get("nonnegative_beyond") == 0:
        note(
            "found",
            "Few views, a short arc or a wide cone leave the image open, so it is kept at or"
            " above 0.",
        )
    if radius := settings.get("support_radius"):
        note(
            "found",
            "A short arc cannot show how far the object reaches along its rays. It was taken to lie"
            f" in the scanned field, within support_radius = {radius:g} mm. If it does not, add"
            f" method={name} method.support_radius=inf.",
        )
    if not key:
        return
    window = "window = hann and " * (key == "cutoff")
    note("found", f"The held-out views give {name} {window}{key} = {tuning.least_at:g}.")
    if tuning.for_details != tuning.least_at:
        note(
            "found",
            f"That would erase over half the contrast of a faint detail {tuning.detail_width:.2g}"
            f" pixels wide, so {key} is {tuning.for_details:g}. To smooth more, raise strength.",
        )
    if settings[key] != tuning.for_details:
        note("found", f"With strength = {strength:g}, {name} takes {key} = {settings[key]:g}.")


def explain_fit(tuning: Tuning, full_trial: FullTrial, setup: Setup) -> None:
    scan = setup.fan
    degrees = math.degrees(covered_arc(scan))
    if (misfit := full_trial.misfit) is not None:
        meaning = "So noise is their main error."
        if misfit > _WITHIN_NOISE:
            meaning = (
                "So other errors outweigh the noise: sharp edges, the geometry or the spectrum."
            )
        if error := tuning.settings.get("model_error"):
            meaning += f" The weights allow for model_error = {error:g} beside the noise."
        if misfit > _FAR_BEYOND_NOISE and setup.may_be_aligned:
            meaning += " If the sample or the gantry may have moved, try geometry.align=true."
        note("found", f"The image fits the data to {misfit:.1f} times their noise. {meaning}")
    if degrees < _USABLE_DEGREES or len(scan.angles) < _USABLE_VIEWS:
        doubt(
            f"No method can give a usable image from {len(scan.angles)} views over {degrees:.0f}"
            " degrees: this one shows only the edges that some ray runs along. Measure more"
            " directions, or name a method, such as method=edge_pwls, and state what you know as"
            " method.solver.upper or method.support_radius."
        )
    elif full_trial.unexplained > _MOST_UNEXPLAINED:
        doubt(
            "No method can give a usable image from these data and settings:"
            f" {min(full_trial.unexplained, 1):.0%} of the data's variance is neither noise nor in"
            " this one's projections. Check any bound or strength that you stated, and then the"
            " angles, the order of the views, the geometry and read.axes."
        )


def _compared(risk: float, base: float) -> str:
    return f"is {100 * abs(risk / base - 1):.1f}% {'larger' if risk >= base else 'smaller'}"
