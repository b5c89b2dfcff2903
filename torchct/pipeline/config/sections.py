"""The groups of settings. Each is checked when it is made, and mirrors a part of config.yaml."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pkgutil import resolve_name
from typing import Any

from torchct._checks import count, finite_number, one_of, positive_number
from torchct._parameters import check_positive
from torchct.io.contents import Options
from torchct.io.export import checked_window
from torchct.noise.dose import checked_fraction, checked_modulation
from torchct.noise.hardening import BeamHardening, PolynomialHardening
from torchct.noise.models import ExponentialNoise
from torchct.operators.crosstalk import Crosstalk
from torchct.operators.plans.ramp import checked_filter

IMAGE_FILES = {"nifti": "image.nii.gz", "tiff": "image.tif", "zarr": "image.zarr", "dicom": "dicom"}
SCORES = {"rmse_hu": "least", "psnr": "most", "ssim": "most", "risk": "least"}  # and their best
_ALSO = {"stripes": ", or a strength such as 2", "hardening": ", file, or a list such as [0,1,0.1]"}
_ALSO_CALLED = {"slices": "rows", "columns": "channels"}
_MOST_IN_AIR = 0.02


@dataclass(frozen=True)
class Read(Options):
    axes: Sequence[str] | None = None
    units: str | None = None
    spacing: float | None = None
    flats: Any = None  # a path, the values or a level; or a list of those, in order of time
    darks: Any = None
    binning: int = 1
    flip: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        flip = tuple(_ALSO_CALLED.get(name, name) for name in listed(self.flip))
        object.__setattr__(self, "flip", flip)
        for name in flip:
            one_of("Each of read.flip", name, ("rows", "channels"))
        one_of("read.units", self.units, (None, "hu", "attenuation"))
        count("read.binning", self.binning)
        check_switch("read.allow_gaps", self.allow_gaps)
        for level in (one for one in self.sets_of_flats if isinstance(one, int | float)):
            positive_number("read.flats", level)
        if self.spacing is not None:
            positive_number("read.spacing", self.spacing)
        if not isinstance(self.axes, tuple | None):
            raise ValueError(
                f"read.axes must be a list, such as [views,channels], not {self.axes}."
            )

    @property
    def stated_kind(self) -> str | None:
        if self.kind is None and self.flats is not None:
            return "counts"
        return self.kind or ("image" if self.units or self.spacing else None)

    @property
    def sets_of_flats(self) -> tuple[Any, ...]:
        """Files and stacks in a list are sets. Frames or numbers are so only as a pair."""
        if self.flats is None:
            return ()
        parts = self.flats if isinstance(self.flats, tuple) else ()
        are_sets = all(isinstance(part, str) or getattr(part, "ndim", 0) > 2 for part in parts)
        is_pair = len(parts) == 2 and not any(isinstance(part, tuple) for part in parts)
        return parts if is_pair or (parts and are_sets) else (self.flats,)

    def options(self) -> dict[str, Any]:
        """Return the settings that `io.read` takes."""
        own = {field.name: getattr(self, field.name) for field in fields(Options)}
        return own | {"kind": self.stated_kind}


_Vectors = Sequence[Sequence[float]]


@dataclass(frozen=True)
class Geometry:
    """The scan's own constructor checks these, once the file has filled in the rest."""

    file: str | None = None
    beam: str | None = None
    angles: int | str | Sequence[float] | None = None
    angle_unit: str | None = None
    arc_degrees: float | None = None
    channels: int | None = None
    channel_pitch: float | None = None
    source_to_center: float | None = None
    source_to_detector: float | None = None
    detector: str | _Vectors | None = None
    offset: float | str | None = None
    slice_spacing: float | None = None
    views: int | None = None
    views_per_turn: int | None = None
    rows: int | None = None
    row_pitch: float | None = None
    row_offset: float | str | None = None
    roll: float | str | None = None
    feed: float | None = None
    first_angle: float | None = None
    spot_shifts: _Vectors | None = None
    source: _Vectors | None = None
    direction: _Vectors | None = None
    channel_step: _Vectors | None = None
    row_step: _Vectors | None = None
    align: bool | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if getattr(value, "ndim", 0):
                object.__setattr__(self, name, frozen(value.tolist()))
        if self.align is not None:
            check_switch("geometry.align", self.align)
        one_of("geometry.angle_unit", self.angle_unit, (None, "degrees", "radians"))
        if self.slice_spacing is not None:
            positive_number("geometry.slice_spacing", self.slice_spacing)


@dataclass(frozen=True)
class GridSize:
    shape: int | tuple[int, ...] | None = None
    spacing: float | None = None
    slice_spacing: float | None = None
    center: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if self.shape is not None:
            sides = self.shape if isinstance(self.shape, tuple) else (self.shape, self.shape)
            if len(sides) not in (2, 3):
                raise ValueError(
                    "grid.shape must be a side or [rows,columns], or for a cone"
                    f" [slices,rows,columns]; not {self.shape}."
                )
            for side in sides:
                count("grid.shape", side)
        for name in "spacing", "slice_spacing":
            if getattr(self, name) is not None:
                positive_number(f"grid.{name}", getattr(self, name))
        if not (self.center is None or (isinstance(self.center, tuple) and len(self.center) == 3)):
            raise ValueError(f"grid.center must be [x,y,z] in mm, not {self.center}.")


@dataclass(frozen=True)
class Mask:
    channels: tuple[int, ...] = ()
    non_finite: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "channels", listed(self.channels))
        for channel in self.channels:
            count("Each of mask.channels", channel, least=0)
        check_switch("mask.non_finite", self.non_finite)


@dataclass(frozen=True)
class Correct:
    """Each is "auto", which acts where the defect is clear; True, to force it; or False.

    `stripes` may also be a strength, of which "auto" is 1. `hardening` may be a polynomial's
    coefficients, or "file" for the scanner's.
    """

    cells: bool | str = "auto"
    zingers: bool | str = "auto"
    views: bool | str = "auto"
    drift: bool | str = "auto"
    metal: bool | str = "auto"
    stripes: bool | str | float = "auto"
    truncation: bool | str = "auto"
    tilt: bool | str = "auto"
    shading: bool | str = "auto"
    saturation: bool | str = "auto"
    hardening: bool | str | tuple[float, ...] = "auto"

    def __post_init__(self) -> None:
        given = getattr(self.hardening, "coefficients", self.hardening)
        object.__setattr__(self, "hardening", listed(given) if getattr(given, "ndim", 0) else given)
        for name, value in vars(self).items():
            if isinstance(value, bool) or value == "auto" or (name, value) == ("hardening", "file"):
                continue
            if name == "hardening" and isinstance(value, tuple):
                _check_polynomial(value)
            elif name == "stripes" and not isinstance(value, str | None):
                strength = finite_number("correct.stripes", value)
                check_positive("correct.stripes", strength, may_be_zero=True)
            else:
                raise ValueError(
                    f"correct.{name} must be auto, true or false{_ALSO.get(name, '')}, not"
                    f" {value!r}."
                )


def _check_polynomial(coefficients: tuple[float, ...]) -> None:
    try:
        PolynomialHardening(coefficients)
    except (TypeError, ValueError) as error:
        raise ValueError(f"correct.hardening: {error}") from None
    if abs(coefficients[0]) > _MOST_IN_AIR:
        raise ValueError(
            f"correct.hardening would make air read {coefficients[0]:g}. Its coefficients rise"
            " from the constant: [0,c1,c2] stands for c1 p + c2 p^2."
        )


@dataclass(frozen=True)
class Write:
    formats: tuple[str, ...] = ()
    sinogram: bool = False
    units: str = "hu"
    dtype: str | None = None
    window: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "formats", listed(self.formats))
        for name in self.formats:
            one_of("Each of write.formats", name, IMAGE_FILES)
        check_switch("write.sinogram", self.sinogram)
        window = checked_window("write.", self.units, self.dtype, self.window)
        object.__setattr__(self, "window", window)


@dataclass(frozen=True)
class Dose:
    photons: float = 5e4
    bowtie_edge: float = 1.0
    sigma: float = 0.0
    gain_error: float = 0.0
    fraction: float | None = None
    modulation: float = 0.0

    def __post_init__(self) -> None:
        checked_modulation("dose.modulation", self.modulation)
        if self.fraction is not None:
            checked_fraction("dose.fraction", self.fraction)
        for name in "photons", "bowtie_edge":
            positive_number(f"dose.{name}", getattr(self, name))
        for name, value in ("dose.sigma", self.sigma), ("dose.gain_error", self.gain_error):
            check_positive(name, finite_number(name, value), may_be_zero=True)


@dataclass(frozen=True)
class DetectorFlaws:
    crosstalk: bool | Sequence[Sequence[float]] | None = False
    module: Sequence[int] | None = (16, 16)
    hardening: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.crosstalk, bool | tuple | None):
            raise ValueError("detector.crosstalk must be true, false, or 3 x 3 numbers.")
        if not isinstance(self.module, tuple | None):
            raise ValueError("detector.module must be [rows,channels], or null.")
        curve = self.hardening
        if not (curve is None or (isinstance(curve, tuple) and len(curve) == 2)):
            raise ValueError("detector.hardening must be [[ideal line integrals],[measured ones]].")
        self.leak()
        self.curve()

    def leak(self) -> Crosstalk | None:
        if not self.crosstalk:
            return None
        return Crosstalk(None if self.crosstalk is True else self.crosstalk, self.module)

    def curve(self) -> BeamHardening | None:
        return None if self.hardening is None else BeamHardening(*self.hardening)


@dataclass(frozen=True)
class Noise:
    f: float | Sequence[float] | None = None
    eta: float = 1.0
    calibration: str | ExponentialNoise | None = None
    weights: str = "model"

    def __post_init__(self) -> None:
        positive_number("noise.eta", self.eta)
        if isinstance(self.f, int | float | str):
            positive_number("noise.f", self.f)
        one_of("noise.weights", self.weights, ("model", "counts"))


@dataclass(frozen=True)
class Helical:
    reconstruction: str = "wedge"
    slice_spacing: float | None = None

    def __post_init__(self) -> None:
        one_of("helical.reconstruction", self.reconstruction, ("wedge", "rebin", "direct"))
        if self.slice_spacing is not None:
            positive_number("helical.slice_spacing", self.slice_spacing)


@dataclass(frozen=True)
class Projection:
    model: str = "joseph"

    def __post_init__(self) -> None:
        one_of("projector.model", self.model, ("joseph", "siddon", "strip"))


@dataclass(frozen=True)
class Filter:
    window: str = "ramp"
    cutoff: float = 1.0
    interpolation: str = "linear"
    backend: str = "auto"

    def __post_init__(self) -> None:
        checked_filter(self.window, self.cutoff)
        one_of("fbp.interpolation", self.interpolation, ("linear", "area"))
        one_of("fbp.backend", self.backend, ("auto", "torch"))


@dataclass(frozen=True)
class FineTune:
    steps: int = 0
    slices: int = 8
    learning_rate: float = 0.01
    reference: bool = True

    def __post_init__(self) -> None:
        count("fine_tune.steps", self.steps, least=0)
        count("fine_tune.slices", self.slices)
        positive_number("fine_tune.learning_rate", self.learning_rate)
        check_switch("fine_tune.reference", self.reference)


@dataclass(frozen=True)
class Rank:
    by: Any = None  # one of `SCORES`, a function, or a function's dotted name
    best: str | None = None

    def __post_init__(self) -> None:
        one_of("rank.best", self.best, (None, "least", "most"))
        self.function()

    def function(self) -> Callable[..., Any] | None:
        """Return the user's own metric, if there is one."""
        if self.by is None or self.by in list(SCORES):
            return None
        cure = f"Give {', '.join(SCORES)}, or a function(image, truth) as module.name."
        try:
            found = resolve_name(self.by) if isinstance(self.by, str) else self.by
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"rank.by={self.by} cannot be imported ({error}). {cure}") from None
        if not callable(found):
            raise ValueError(f"rank.by={self.by} is no function. {cure}")
        return found

    def stated(self) -> dict[str, str]:
        """Return the key of metrics.json to rank by, and which end is the best."""
        key = self.by if self.function() is None else "own_metric"
        return {"by": key, "best": self.best or SCORES.get(key, "least")}


def check_switch(name: str, value: object) -> None:
    """Refuse anything but True or False, since Python would take "no" for true."""
    if not (isinstance(value, int) and value in (0, 1)):
        raise ValueError(f"{name} must be true or false, not {value!r}.")


def frozen(value: Any) -> Any:
    """Return lists as tuples, and paths as text."""
    if isinstance(value, list | tuple | range):
        return tuple(map(frozen, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def listed(value: Any) -> tuple[Any, ...]:
    """Return the items of a setting, for which one item may stand alone."""
    value = frozen(value.tolist() if hasattr(value, "tolist") else value)
    return value if isinstance(value, tuple) else (value,) * (value is not None)
