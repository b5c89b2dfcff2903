"""Scanners' settings files: sections of key=value lines."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from torchct.io.formats.text import read_text

_MOST_BYTES = 4e6
_DECIMAL = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}


def millimetres(unit: str) -> float | None:
    """Return the mm in a unit of length, or None if the unit is unknown."""
    return _MILLIMETRES.get(plain_key(unit).removesuffix("s"))


def plain_key(text: str) -> str:
    """Normalise case, spaces and the micro sign, which vary with a scanner's software version."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"[µμ\ufffd]|\\u00b5", "u", text.lower()))


def has_key(text: str, key: str) -> bool:
    lines = (line.partition("=") for line in text.split("\n"))
    return any(equals and plain_key(name) == plain_key(key) for name, equals, _ in lines)


def as_number(text: str) -> float | None:
    """Parse a finite number with a decimal point or comma, or return None."""
    number = float(text.replace(",", ".")) if _DECIMAL.fullmatch(text) else math.nan
    return number if math.isfinite(number) else None


class Ini:
    """A settings file. Keys are sought in the `sections` in order, or anywhere if none is named."""

    def __init__(self, path: Path, sections: Sequence[str] = ()) -> None:
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"it is over {_MOST_BYTES / 1e6:g} MB, which no settings file is")
        self._sections = [plain_key(name) for name in sections] or [""]
        self._values: dict[tuple[str, str], list[str]] = {}
        section, lines = "", [line.strip() for line in read_text(path).split("\n")]
        for line in lines:
            key, equals, value = line.partition("=")
            if line.startswith("["):
                section = plain_key(line.partition("]")[0]) if sections else ""
            elif equals and not line.startswith((";", "#")):
                values = self._values.setdefault((section, plain_key(key)), [])
                values.append(value.strip().strip('"'))
        self._has_points = any(re.search(r"=\s*[+-]?\d+\.\d+$", line) for line in lines)

    def __contains__(self, key: str) -> bool:
        return bool(self.text(key, ""))

    def text(self, key: str, default: str | None = None) -> str:
        found = (self._values.get((section, plain_key(key)), []) for section in self._sections)
        values = list(dict.fromkeys(filter(None, next(filter(any, found), []))))
        if len(values) > 1:
            raise ValueError(
                f"it gives {key} as {values[0][:20]} and as {values[1][:20]}. Keep one"
            )
        if not values and default is None:
            raise ValueError(f"it has no {key}, and may be cut short")
        return values[0] if values else str(default)

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self:
            return default
        text = re.split(r"\s[;#]", self.text(key))[0].strip()
        may_be_grouped = self._has_points and re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text)
        if (number := as_number(text)) is None or may_be_grouped:
            raise ValueError(f"its {key} is {text[:20]!r}, which is no plain number")
        return number

    def positive(self, key: str, default: float | None = None) -> float:
        if (number := self.number(key, default)) <= 0:
            raise ValueError(f"its {key} is {number:g}, and must be above 0")
        return number

    def count(self, key: str) -> int:
        if not (number := self.positive(key)).is_integer():
            raise ValueError(f"its {key} is {number:g}, and must be a whole number")
        return int(number)

    def unit(self, key: str) -> float:
        """Return the mm in the unit of length that the key names, or 1 if it names none."""
        if (size := millimetres(self.text(key, "mm"))) is None:
            raise ValueError(f"its {key} is {self.text(key)[:20]!r}, which is no length we know")
        return size
