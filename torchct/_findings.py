"""What a run found, mended or doubted, gathered from wherever it comes to light."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from typing import Any

from torchct._extents import Extent
from torchct._text import printable


@dataclass(frozen=True)
class Finding:
    """One sentence. Its `kind` is "found", "mended" or "doubted"."""

    kind: str
    text: str

    def __str__(self) -> str:
        return self.text


class Findings(list[Finding]):
    """Those of a run. `extents` has what has been counted so far, by each sentence's form."""

    def __init__(self, earlier: Iterable[Finding] = ()) -> None:
        super().__init__(earlier)
        self.extents: dict[str, Extent] = {}

    def state(self) -> dict[str, Any]:
        """Return the plain data from which a resumed run goes on counting."""
        extents = {form: asdict(extent) for form, extent in self.extents.items()}
        return {"findings": list(map(asdict, self)), "extents": extents}

    def resume(self, state: Mapping[str, Any]) -> None:
        counted = {form: Extent(**extent) for form, extent in state.get("extents", {}).items()}
        forms = {form.format(extent): form for form, extent in counted.items()}
        for finding in state["findings"]:
            form = forms.get(finding["text"])
            self.add(finding["kind"], form or finding["text"], counted[form] if form else None)

    def add(self, kind: str, text: str, extent: Extent | None) -> bool:
        if extent is None:
            if is_new := Finding(kind, text) not in self:
                self.append(Finding(kind, text))
            return is_new
        before = self.extents.get(text)
        self.extents[text] = extent = extent.joined(before) if before else extent
        at = self.index(Finding(kind, text.format(before))) if before else len(self)
        self[at : at + 1] = [Finding(kind, text.format(extent))]
        return before is None


# Unlike `warnings.catch_warnings`, this is safe in threads and blind to the user's filters.
_GATHERED: ContextVar[Findings | None] = ContextVar("findings", default=None)
_MUTED = ContextVar("muted", default=False)


@contextmanager
def gathering(earlier: Iterable[Finding] = ()) -> Iterator[Findings]:
    token = _GATHERED.set(findings := Findings(earlier))
    try:
        yield findings
    finally:
        _GATHERED.reset(token)


@contextmanager
def muted() -> Iterator[Findings]:
    """Keep what a trial finds out of the run's findings, and give no warnings for it."""
    token = _MUTED.set(True)
    try:
        with gathering() as findings:
            yield findings
    finally:
        _MUTED.reset(token)


def note(kind: str, text: str, extent: Extent | None = None) -> bool:
    """Record a finding, and return whether it is new. Extents add up, and fill the text's {}."""
    findings = _GATHERED.get()
    return findings is None or findings.add(kind, printable(text), extent)


def doubt(text: str, category: type[Warning] = UserWarning, stacklevel: int = 1) -> None:
    """Give a warning and record it as a finding. A run gives each warning once."""
    if note("doubted", text) and not _MUTED.get():
        warnings.warn(printable(text), category, stacklevel + 1)
