"""choices.json: what a run chose from its data, for other runs to take as it is."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from torchct._checks import positive_number
from torchct._files import check_version
from torchct.io.contents import reading
from torchct.io.formats.trees import read_json
from torchct.noise.hardening import PolynomialHardening
from torchct.pipeline.config.recipes import IN_MEMORY

CHOICES, _FORMAT, _VERSION = "choices.json", "torchct-choices", 1
# A file from elsewhere may name only what torchct exports.
_OUR_CLASS = re.compile(r"torchct\.(noise\.)?[A-Z]\w*(\.(pretrained|load))?")


@dataclass(frozen=True)
class Choices:
    """The stages as they were stated, and what the data settled.

    Attributes:
        stages: the keys `method_name`, `method`, `sinogram`, `counts` and `fbp` of the config.
        method: the name of the one that was taken.
        settings: those that were found for each sinogram stage, and then for the method.
        hardening: the polynomial that was undone, if any.
        spacing_mm: of the pixels that the beta suits.
    """

    stages: dict[str, Any]
    method: str
    settings: list[dict[str, Any]]
    hardening: list[float] | None
    spacing_mm: float

    @classmethod
    def load(cls, given: str) -> Self:
        if not (path := choices_file(given)).is_file():
            raise FileNotFoundError(f"There is no file {path}. A finished run writes {CHOICES}.")
        with reading(path):
            tree = read_json(path)
            if not isinstance(tree, dict) or tree.pop("format", None) != _FORMAT:
                raise ValueError(f"it is no {CHOICES} of torchct's")
            check_version(tree.pop("version"), _VERSION)
            own = cls(*(tree[key] for key in cls.__dataclass_fields__))
            own._check()
        return own

    def save(self, path: Path) -> None:
        tree = {"format": _FORMAT, "version": _VERSION} | asdict(self)
        path.write_text(json.dumps(tree, indent=1) + "\n")

    def filled_into(self, tree: Mapping[str, Any]) -> dict[str, Any]:
        """Add its stages to a run's settings. One that is the user's own must be given again."""
        if tree.get("beta") is not None:
            raise ValueError("choices= gives beta. Leave one out; strength= scales it.")
        tree, is_stated = dict(tree), tree.get("method") not in (None, "default")
        for key, value in self.stages.items():
            if key == "fbp":
                tree[key] = {**(tree.get(key) or {}), **value}
            elif not (tree.get(key) or (key == "method_name" and is_stated)):
                if not all(map(_is_ours, _targets(value))):
                    raise ValueError(
                        f"The {key} in choices= is not one of torchct's own. Give the same {key}="
                        " again beside it."
                    )
                tree[key] = value
        return tree

    def _check(self) -> None:
        positive_number("its spacing_mm", self.spacing_mm)
        if self.hardening is not None:
            PolynomialHardening(self.hardening)
        if self.stages.keys() != {"method_name", "method", "sinogram", "counts", "fbp"}:
            raise ValueError("its stages are incomplete")
        are_mappings = all(isinstance(own, dict) for own in (*self.settings, self.stages["fbp"]))
        if not are_mappings or len(self.settings) != len(self.stages["sinogram"]) + 1:
            raise ValueError("its settings are not one group for each stage")


def choices_file(given: str) -> Path:
    path = Path(given).expanduser()
    return path / CHOICES if path.is_dir() else path


def _targets(tree: Any) -> Iterator[Any]:
    """Yield the classes that a stage names, and the mark of anything that was not stored."""
    if tree == IN_MEMORY:
        yield tree
    elif isinstance(tree, dict | list):
        for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from [value] if key == "_target_" else _targets(value)


def _is_ours(target: Any) -> bool:
    return isinstance(target, str) and bool(_OUR_CLASS.fullmatch(target))
