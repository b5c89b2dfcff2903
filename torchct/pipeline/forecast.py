"""Saying what was chosen and how long it will take, before the long part of a run starts."""

import sys

from torchct.pipeline.explain import as_keys
from torchct.pipeline.plan import Choice

_WORTH_SAYING = 60  # seconds


def announce(choice: Choice, seconds: float | None, slices: int, is_quiet: bool) -> None:
    """A call that `is_quiet` may be one of many, and says nothing of a short wait."""
    if is_quiet and (seconds or 0) < _WORTH_SAYING:
        return
    text = f"Chosen: {as_keys(choice.method, choice.settings[-1])}"
    if seconds is not None:
        text += f"\nThe rest of the run takes about {_spoken(seconds)}."
        if "stop_after" in choice.settings[-1] and (slices > 1 or seconds > _WORTH_SAYING):
            text += f" For a quick one, add method=kl_pwls{', or take fewer slices=' * (slices > 1)}."
    print(text, file=sys.stderr, flush=True)


def _spoken(seconds: float) -> str:
    size, unit = (1, "s") if seconds < 100 else (60, "min") if seconds < 6000 else (3600, "h")
    return f"{float(f'{max(1, seconds / size):.2g}'):g} {unit}"
