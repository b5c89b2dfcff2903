"""Opening the input, and every other file that the settings name."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchct.io.calibration import load_calibration
from torchct.io.contents import Contents, from_memory
from torchct.io.reading import files_read, read_fields
from torchct.io.reading import read as read_file
from torchct.noise.models import ExponentialNoise
from torchct.pipeline.config.choices import choices_file
from torchct.pipeline.config.recipes import prior_file
from torchct.pipeline.config.sections import Noise, Read
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.inputs.geometry import KnownGeometry, with_its_file


@dataclass(frozen=True)
class Source:
    """What was given, before any sense is made of it. With no `contents`, a phantom is scanned."""

    name: str
    contents: Contents | None
    geometry: KnownGeometry
    noise: ExponentialNoise | None = None
    flats: tuple[Tensor, ...] = ()  # in sets, from before the scan to after it
    darks: Tensor | None = None


def read(settings: Settings) -> Source:
    given, contents, name = settings.input, None, "phantom"
    if isinstance(given, str):
        name, contents = Path(given).absolute().name, read_file(given, **settings.read.options())
    elif given is not None:
        name, contents = "the array", from_memory(given)
    return Source(
        name,
        contents,
        KnownGeometry.of(settings.geometry, settings.read),
        _stated_noise(settings.noise),
        tuple(_repeats(given, "flats", settings.read) for given in settings.read.sets_of_flats),
        None if (darks := settings.read.darks) is None else _repeats(darks, "darks", settings.read),
    )


def named_files(settings: Settings) -> list[Path]:
    """Return every file that `read` opens."""
    geometry, _ = with_its_file(settings.geometry, settings.read)
    names = (
        *(settings.input, *settings.read.sets_of_flats, settings.read.darks),
        *(
            settings.noise.calibration,
            geometry.file,
            geometry.angles,
            settings.choices and str(choices_file(settings.choices)),
            prior_file(settings.method.tree),
        ),
    )
    paths = (Path(name).expanduser() for name in names if isinstance(name, str))
    return [file for path in paths for file in files_read(path, settings.read)]


def _stated_noise(settings: Noise) -> ExponentialNoise | None:
    if isinstance(settings.calibration, ExponentialNoise):
        return settings.calibration
    if settings.calibration is not None:
        return load_calibration(str(settings.calibration))
    return None if settings.f is None else ExponentialNoise(settings.f, settings.eta)  # type: ignore[arg-type]


def _repeats(given: Any, name: str, settings: Read) -> Tensor:
    if isinstance(given, str):
        options = settings.options() | {"key": None, "kind": "counts", "projections": None}
        return read_fields(given, name, **options)
    values = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given, np.float32))
    return torch.atleast_1d(values.detach().cpu().float())
