"""Text, and tables of numbers, as people save them."""

import codecs
import csv
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchct.io.contents import Options

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?((\d[\d.,]*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
# This matches spoilt cells, such as #DIV/0!, ? or 0.O, but not a rule of dashes.
_SPOILT = re.compile(r"#[A-Z/0]+[!?]|<NA>|[?*]+|--|\.|[+-]?\d\S*")
_MAYBE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")

_COMMENTS = "# ", "%", "//"
_START = 1 << 18  # bytes

_Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass(frozen=True)
class Table:
    """Numbers (rows, columns), NaN where missing; all text above them; and each column's title."""

    numbers: np.ndarray
    titles: str
    columns: list[str]

    def without_index(self, is_list: bool = False) -> np.ndarray:
        """Drop a first row or column that merely counts, as spreadsheets and pandas add."""

        def counts(values: np.ndarray) -> bool:
            return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

        table = self.numbers
        if len(table) > 1 and counts(table[0]):
            table = table[1:]
        if is_list and table.shape[1] == 1 and len(table) > 2 and table[0, 0] == table[1, 0] == 0:
            table = table[1:]  # pandas titles a nameless column 0
        return table[:, 1:] if table.shape[1] > 1 and counts(table[:, 0]) else table


def read_text(path: Path) -> str:
    return decoded(path.read_bytes())


def decoded(raw: bytes, errors: str = "strict") -> str:
    """Decode text by its byte-order mark or its zeros. A legacy code page can harm only titles."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors) if encoding else raw.decode("utf-8-sig", errors="replace")
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a").replace("\ufeff", "")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError("it is not text")
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")


def text_start(path: Path) -> str:
    """Return enough of a file's text to tell its format, or "" if it is not text."""
    with path.open("rb") as file, suppress(ValueError):
        return decoded(file.read(_START), "replace")
    return ""


def is_table(path: Path) -> bool:
    """Return whether a file's last lines are mostly numbers. Some may still be spoilt."""
    is_long = path.stat().st_size > _START
    lines = [line for line in text_start(path).split("\n") if line.strip()]
    lines = [line for line in lines if not line.lstrip().startswith(_COMMENTS)]
    cells = re.findall(r'[^\s,;|"]+', "\n".join(lines[len(lines) // 2 :]))
    numbers = sum(bool(_NUMBER.fullmatch(cell)) or cell.lower() in _MISSING for cell in cells)
    has_long_titles = is_long and 0 < len(lines) < 8
    return has_long_titles or (numbers > 0 and 5 * numbers >= 2 * len(cells) and "=" not in cells)


def read_table(path: Path, options: Options, is_list: bool = False) -> Table:
    options.check_size([path.stat().st_size], 10)  # what its cells take as Python strings
    lines = [
        (n, "nan" if is_list and line.strip() == '""' else line)  # as pandas writes one
        for n, line in enumerate(read_text(path).split("\n"), 1)
    ]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;|"')]
    comments = [line for _, line in lines if line.lstrip().startswith(_COMMENTS)]
    lines = [(n, line) for n, line in lines if line not in comments and line.strip() != "#"]
    if not lines:
        raise ValueError("it holds no numbers")
    delimiter = _delimiter([line for _, line in lines[len(lines) // 2 :][:20]], options, is_list)
    rows = [(n, _cells(line, delimiter)) for n, line in lines]

    width = max(sum(map(bool, cells)) for _, cells in rows[len(rows) // 2 :])
    first = 0
    while first < len(rows) and _is_title(rows[first][1], width, first == 0):
        first += 1
    if first == len(rows):
        raise ValueError("it holds no table of numbers")
    if is_list:
        _check_first_value(rows, first, width)
    titles = " ".join([*comments, *(" ".join(cells) for _, cells in rows[:first])])
    used, body = _trimmed(rows[first:])
    # numpy's own files have their titles in a comment.
    heads = [_cells(line.lstrip("#%/ "), delimiter) for line in comments[-1:]]
    heads = [cells for cells in (*heads, *(c for _, c in rows[:first])) if len(cells) >= used.stop]
    columns = [" ".join(cells[n] for cells in heads) for n in used]
    return Table(_numbers(body, options), titles, columns)


def _check_first_value(rows: list[_Row], first: int, width: int) -> None:
    """Refuse a list whose missing first value would pass for a title or an empty column."""
    number, cells = rows[first]
    if len(rows) == first + 1 and width > 2 and not cells[0] and cells[1]:
        raise ValueError(f"the first value, in line {number}, is missing")
    number, cells = rows[max(first - 1, 0)]
    last = next(filter(None, reversed(cells)), "")
    is_spoilt = last.lower() in _MISSING | {"missing"} or _SPOILT.fullmatch(last)
    if first and width <= 2 and is_spoilt:
        raise ValueError(f"the first value, in line {number}, is missing: {last[:20]!r}")


def _delimiter(lines: list[str], options: Options, is_list: bool) -> str | None:
    """Return the delimiter of the cells, or None for any run of spaces."""
    bare = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    for delimiter in ";|\t":
        if all(delimiter in line.strip(" ") for line in bare):
            return delimiter
    if options.decimal == "comma" or any(re.search(r"[^,\s] +[^,\s]", line) for line in bare):
        return None
    commas = {line.count(",") for line in bare}
    if (
        is_list
        and len(lines) > 1
        and max(commas) == 1
        and not any("." in line or ", " in line for line in bare)
    ):
        if all(line.strip().endswith(",") for line in bare):
            return ","
        if 0 in commas:
            return None
        if options.decimal is None:
            raise ValueError(
                f"{lines[0].strip()[:20]!r} may be one number or two. State read.decimal=comma or"
                " point"
            )
    return ","


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter is None else line
    (cells,) = csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _is_title(cells: list[str], width: int, is_first: bool) -> bool:
    filled = [cell for cell in cells if cell]
    words = [cell for cell in filled if not _NUMBER.fullmatch(cell)]
    if len(filled) == width == 1 and not is_first and re.search(r"[\d#]", filled[0]):
        return False  # more likely a spoilt value, which must not vanish
    if len(words) == len(filled):
        return True
    if not _MISSING.issuperset(word.lower() for word in words):
        return 2 * (len(filled) - len(words)) < width
    counted = any(filled == [str(n + start) for n in range(len(filled))] for start in (0, 1))
    return counted and len(filled) > 4 and not cells[0]


def _trimmed(rows: list[_Row]) -> tuple[range, list[_Row]]:
    """Drop the empty columns at either side, and return the range of those kept and the rows."""
    used = [
        n for n in range(max(len(c) for _, c in rows)) if any(c[n : n + 1] > [""] for _, c in rows)
    ]
    for number, cells in rows:
        if len(cells) <= used[-1]:
            raise ValueError(
                f"line {number} has {len(cells)} cells, but others have {used[-1] + 1}"
            )
    kept = range(used[0], used[-1] + 1)
    return kept, [(number, cells[kept.start : kept.stop]) for number, cells in rows]


def _numbers(rows: list[_Row], options: Options) -> np.ndarray:
    with_comma = [cell for _, cells in rows for cell in cells if "," in cell]
    decimal = options.decimal
    if decimal is None and with_comma:
        both = next((cell for cell in with_comma if "." in cell), None)
        if both is None and all(map(_MAYBE_GROUPED.fullmatch, with_comma)):
            raise ValueError(
                f"the comma in {with_comma[0]} may group thousands. State read.decimal=comma or"
                " point"
            )
        decimal = "point" if both and both.rindex(".") > both.rindex(",") else "comma"
    mark, group = (",", ".") if decimal == "comma" else (".", ",")
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?")

    def number(cell: str, line: int) -> float:
        if cell.lower() in _MISSING:
            return np.nan
        well_formed = group not in cell or grouped.fullmatch(cell)
        if not (_NUMBER.fullmatch(cell) and well_formed and cell.count(mark) <= 1):
            raise ValueError(
                f"{cell[:20]!r} in line {line} is not a number with a decimal {decimal or 'point'}"
            )
        return float(cell.replace(group, "").replace(mark, ".").lower().replace("d", "e"))

    return np.array([[number(cell, line) for cell in cells] for line, cells in rows])
