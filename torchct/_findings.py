"""What a run found, mended or doubted, gathered from wherever it comes to light."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One sentence. Its `kind` is "found", "mended" or "doubted"."""

    kind: str
    text: str

    def __str__(self) -> str:
        return self.text


# Unlike `warnings.catch_warnings`, this is safe in threads and blind to the user's filters.
_GATHERED: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)
_MUTED = ContextVar("muted", default=False)


@contextmanager
def gathering(earlier: Iterable[Finding] = ()) -> Iterator[list[Finding]]:
    token = _GATHERED.set(findings := list(earlier))
    try:
        yield findings
    finally:
        _GATHERED.reset(token)


@contextmanager
def muted() -> Iterator[list[Finding]]:
    """Keep what a trial finds out of the run's findings, and give no warnings for it."""
    token = _MUTED.set(True)
    try:
        with gathering() as findings:
            yield findings
    finally:
        _MUTED.reset(token)


def note(kind: str, text: str) -> bool:
    """Record a finding, and return whether it is new."""
    findings, finding = _GATHERED.get(), Finding(kind, text)
    if findings is None:
        return True
    if is_new := finding not in findings:
        findings.append(finding)
    return is_new


def doubt(text: str, category: type[Warning] = UserWarning, stacklevel: int = 1) -> None:
    """Give a warning and record it as a finding. A run gives each warning once."""
    if note("doubted", text) and not _MUTED.get():
        warnings.warn(text, category, stacklevel + 1)
