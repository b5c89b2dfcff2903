"""All that a run is told, as one frozen value, made from plain data and turned back into it."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import torch

from torchct._checks import count, one_of, positive_number, rebuilt
from torchct._trees import is_plain
from torchct.geometry.cone import ConeBeam
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.helical import HelicalBeam
from torchct.geometry.scans import FanBeam, ParallelBeam
from torchct.geometry.vector import VectorBeam
from torchct.geometry.volumetric import AnyScan
from torchct.io.geometry_files import as_settings
from torchct.noise.models import ExponentialNoise
from torchct.pipeline.config import sections
from torchct.pipeline.config.choices import Choices
from torchct.pipeline.config.recipes import (
    AUTO,
    DEFAULT,
    IN_MEMORY,
    Recipe,
    method_recipe,
    shipped,
    stages_of,
)
from torchct.pipeline.config.sections import check_switch, frozen
from torchct.units import WATER

PATH_KEYS = (  # Those that may name a file to read.
    *("input", "read.flats", "read.darks", "read.projections", "noise.calibration"),
    *("geometry.file", "geometry.angles", "choices"),
)
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass(frozen=True, eq=False)
class Settings:
    """The keys of config.yaml, with the same defaults.

    Attributes:
        input: a path, an array, or None for a phantom.
        scan: a scan that stands in for the input's own. `geometry` still wins.
        chosen: what the file in `choices` holds.
        typed: the keys that the user gave, which may be at their defaults.
        unread: keys that were added to the config, and that nothing reads.
    """

    method: Recipe
    counts: tuple[Recipe, ...] = ()
    sinogram: tuple[Recipe, ...] = ()
    input: Any = None
    scan: AnyScan | None = None
    phantom: str = "shoulder"
    output: str | None = None
    overwrite: bool = False
    slices: str | int | None = None
    views: str | None = None
    choices: str | None = None
    seed: int = 0
    device: str | None = None
    dtype: str | None = None
    slab_gigabytes: float | None = None
    strength: float = 1.0
    water: float = WATER
    read: sections.Read = field(default_factory=sections.Read)
    geometry: sections.Geometry = field(default_factory=sections.Geometry)
    grid: sections.GridSize = field(default_factory=sections.GridSize)
    mask: sections.Mask = field(default_factory=sections.Mask)
    correct: sections.Correct = field(default_factory=sections.Correct)
    write: sections.Write = field(default_factory=sections.Write)
    dose: sections.Dose = field(default_factory=sections.Dose)
    detector: sections.DetectorFlaws = field(default_factory=sections.DetectorFlaws)
    noise: sections.Noise = field(default_factory=sections.Noise)
    helical: sections.Helical = field(default_factory=sections.Helical)
    projector: sections.Projection = field(default_factory=sections.Projection)
    fbp: sections.Filter = field(default_factory=sections.Filter)
    fine_tune: sections.FineTune = field(default_factory=sections.FineTune)
    rank: sections.Rank = field(default_factory=sections.Rank)
    chosen: Choices | None = None
    typed: frozenset[str] = frozenset()
    unread: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_switch("overwrite", self.overwrite)
        count("seed", self.seed, least=0)
        positive_number("strength", self.strength)
        positive_number("water", self.water)
        one_of("dtype", self.dtype, (None, *_DTYPES))
        check_device(self.device)
        if self.slab_gigabytes is not None:
            positive_number("slab_gigabytes", self.slab_gigabytes)
        if not isinstance(self.scan, AnyScan | None):
            raise TypeError(
                "scan must be a FanBeam, a ParallelBeam, a ConeBeam, a HelicalBeam or a"
                " VectorBeam, not"
                f" {type(self.scan).__name__}."
            )
        if self.slices is not None and not re.fullmatch(r"\d+|\d*:\d*", str(self.slices)):
            raise ValueError(f"slices must be first:last, counted from 0, not {self.slices}.")
        if self.views is not None and not re.fullmatch(r"\d*:\d*", str(self.views)):
            raise ValueError(f"views must be first:last, counted from 0, not {self.views}.")
        if self.output == "":
            raise ValueError("output must name a folder.")

    @property
    def torch_dtype(self) -> torch.dtype:
        return _DTYPES[self.dtype or "float32"]

    @property
    def stages(self) -> tuple[Recipe, ...]:
        """The stages that take line integrals, in order."""
        return *self.sinogram, self.method

    @property
    def takes_counts(self) -> bool:
        """Whether the method, or one that it may choose, fits the counts themselves."""
        return any(recipe.takes_counts for recipe in (self.method, *self.method.candidates))

    def stated(self) -> list[str]:
        """Return the dotted keys that the user gave, or that differ from their defaults."""
        defaults = _dotted(Settings(self.method))
        return [
            key
            for key, value in _dotted(self).items()
            if value is not None
            and (key in self.typed or not is_plain(value) or value != defaults[key])
        ]


_SECTIONS: dict[str, Any] = {
    f.name: f.default_factory for f in fields(Settings) if is_dataclass(f.default_factory)
}
_STAGES = "method", "counts", "sinogram"
_SINGLES = [
    f.name
    for f in fields(Settings)
    if f.name not in (*_SECTIONS, *_STAGES, "scan", "chosen", "typed", "unread")
]


def settings_from(
    tree: Mapping[str, Any], typed: Iterable[str] = (), unread: Iterable[str] = ()
) -> Settings:
    """Make settings from dictionaries like config.yaml's, which may also hold Python objects."""
    tree = {key: _spelled_out(key, value) for key, value in tree.items()}
    for key in unknown_keys(tree):
        raise ValueError(no_such_setting(key))
    if chosen := tree.get("choices") and Choices.load(str(tree["choices"])):
        tree = chosen.filled_into(tree)
    values = {key: frozen(tree[key]) for key in (*_SINGLES, "scan") if key in tree}
    for name, kind in _SECTIONS.items():
        if not isinstance(section := tree.get(name, {}), Mapping):
            raise TypeError(
                f"{name} is a group of settings, such as {name}.{fields(kind)[0].name}, and cannot"
                f" be {section!r}."
            )
        values[name] = kind(**{key: frozen(value) for key, value in section.items()})
    # Shipped configs refer to these.
    context = {"default_beta": "auto"} | {name: vars(values[name]) for name in ("fbp", "dose")}
    method, typed = tree.get("method"), frozenset(typed)
    if method is None or (isinstance(method, str) and method == DEFAULT):
        # These only make sense for a method that gives sinograms.
        sets_fbp = values["fbp"] != sections.Filter() or any(k.startswith("fbp.") for k in typed)
        is_kl = tree.get("beta") is not None or sets_fbp or values["write"].sinogram
        method = "learned_pwls" if values["fine_tune"].steps else "kl_pwls" if is_kl else AUTO
    return Settings(
        method_recipe(method, context, tree.get("method_name"), tree.get("beta")),
        stages_of("counts", tree.get("counts"), context),
        stages_of("sinogram", tree.get("sinogram"), context),
        **values,
        chosen=chosen or None,
        typed=typed,
        unread=tuple(unread),
    )


def unknown_keys(tree: Mapping[str, Any]) -> list[str]:
    known = {*_known_keys(), *_SECTIONS, *_STAGES, "scan", "beta", "method_name"}
    return [key for key in keys_of(tree) if key not in known]


def keys_of(tree: Mapping[str, Any]) -> list[str]:
    keys = []
    for key, value in tree.items():
        is_group = key in _SECTIONS and isinstance(value, Mapping)
        keys += [f"{key}.{inner}" for inner in value] if is_group else [key]
    return keys


def no_such_setting(key: str, others: Collection[str] = ()) -> str:
    return f"There is no setting {key}. {suggestion(key, others) or '`torchct --help` lists them.'}"


def suggestion(key: str, others: Collection[str] = ()) -> str:
    known = [*_known_keys(), *_STAGES, *others]
    alike = [k for k in known if k.endswith(f".{key}")] or difflib.get_close_matches(key, known, 1)
    return f"Did you mean {' or '.join(alike)}?" if alike else ""


def as_tree(settings: Settings) -> dict[str, Any]:
    """Return plain data that `settings_from` takes, with `IN_MEMORY` for Python objects."""

    def plain(value: Any) -> Any:
        value = value.tolist() if getattr(value, "ndim", None) == 0 else value
        if isinstance(value, tuple):
            return list(map(plain, value))
        return value if is_plain(value) else IN_MEMORY

    tree = {key: plain(getattr(settings, key)) for key in _SINGLES}
    for name in _SECTIONS:
        tree[name] = {key: plain(value) for key, value in vars(getattr(settings, name)).items()}
    if settings.scan is not None:
        given = as_settings(settings.scan)
        if settings.geometry.file is None:
            tree["geometry"] |= {k: v for k, v in given.items() if tree["geometry"][k] is None}
        else:
            tree["geometry"] = IN_MEMORY
    for group in "counts", "sinogram":
        tree[group] = {recipe.name: recipe.tree for recipe in getattr(settings, group)}
    return tree | {"method_name": settings.method.name, "method": settings.method.tree}


def _known_keys() -> list[str]:
    return _SINGLES + [f"{name}.{f.name}" for name, kind in _SECTIONS.items() for f in fields(kind)]


def _dotted(settings: Settings) -> dict[str, Any]:
    values = {key: getattr(settings, key) for key in _SINGLES}
    for name in _SECTIONS:
        values |= {f"{name}.{key}": value for key, value in vars(getattr(settings, name)).items()}
    return values


def _spelled_out(key: str, value: Any) -> Any:
    """Translate Python's short forms of settings into the config's keys."""
    if key in _SECTIONS and value is None:
        return {}
    match key, value:
        case "scan", _:
            return rebuilt(value, FanBeam, ParallelBeam, ConeBeam, HelicalBeam, VectorBeam)
        case "grid", Grid() | VolumeGrid():
            return vars(value)
        case "grid", int() | tuple() | list():
            return {"shape": value}
        case "correct", bool() | "auto":
            return {field.name: value for field in fields(sections.Correct)}
        case "noise", ExponentialNoise():
            return {"calibration": value}
        case "geometry", str():
            return shipped("geometry", value)
        case "slices" | "views", slice(step=None | 1) | range(step=1):
            return f"{value.start or 0}:{'' if value.stop is None else value.stop}"
        case "dtype", torch.dtype():
            return str(value).removeprefix("torch.")
        case "device", torch.device():
            return str(value)
        case "input" | "output" | "choices", int() | float():  # Hydra's reading of output=2026
            return str(value)
    return value


def check_device(name: str | None) -> None:
    try:
        torch.zeros(1, device=name or "cpu").cpu()
    except Exception as error:  # Each back end fails in its own way.
        cause = str(error).strip().splitlines()[0].split(". ")[0].rstrip(".")
        raise ValueError(f"device={name} cannot be used here ({cause}). Try device=cpu.") from None
