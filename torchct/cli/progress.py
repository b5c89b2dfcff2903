"""A run's unfinished work on disk, from which the same command resumes."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchct.io.atomic import atomically
from torchct.io.reading import files_of

_VERSION = 1
_NO_BEARING = "output", "overwrite", "threads"


class Progress:
    """Arrays that grow by slices, and a `state` that says how far they are whole."""

    def __init__(self, folder: Path, config: DictConfig) -> None:
        self.output, self._folder = folder, folder / "unfinished"
        self.state: dict[str, Any] = {"run": fingerprint(config), "done": 0}
        saved = self._folder / "state.json"
        if saved.exists():
            state = json.loads(saved.read_text())
            if state.get("run") == self.state["run"]:
                self.state = state
            elif not config.overwrite:
                raise ValueError(
                    f"{folder} holds an unfinished run with other settings or input. Repeat its"
                    " command to resume it, choose another output=, or add overwrite=true."
                )

    def path(self, name: str) -> Path:
        return self._folder / f"{name}.npy"

    def add(self, arrays: dict[str, Tensor], leading: tuple[int, ...]) -> None:
        """Append slices to .npy files whose finished shape starts with `leading`."""
        if self.state["done"] == 0:
            self.clear()  # so that no earlier state describes the new files
        self._folder.mkdir(parents=True, exist_ok=True)
        for name, slices in arrays.items():
            header = {
                "descr": "<f4",
                "fortran_order": False,
                "shape": (*leading, *slices.shape[1:]),
            }
            with self.path(name).open("r+b" if self.state["done"] else "wb") as file:
                np.lib.format.write_array_header_1_0(file, header)
                file.seek(4 * slices[0].numel() * self.state["done"], os.SEEK_CUR)
                file.write(slices.contiguous().numpy().astype("<f4", copy=False).data)
                file.flush()
                os.fsync(file.fileno())
        self.state["done"] += len(next(iter(arrays.values())))
        self._save()

    def clear(self) -> None:
        for path in self._folder / "state.json", self.path("image"), self.path("sinogram"):
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self._folder.rmdir()

    def _save(self) -> None:
        with atomically(self._folder / "state.json") as path:
            path.write_text(json.dumps(self.state))


def fingerprint(config: DictConfig) -> str:
    """Of the settings, and of the size and date of each file that they name."""
    settings: Any = OmegaConf.to_container(config, resolve=True)
    named = (
        config.input,
        config.read.flats,
        config.read.darks,
        config.noise.calibration,
        config.geometry.file,
        config.geometry.angles,
    )
    files = []
    for name in (name for name in named if isinstance(name, str)):
        with suppress(FileNotFoundError):
            output = Path(str(config.output)).expanduser().resolve()
            paths = (
                p for p in files_of(Path(name).expanduser()) if output not in p.resolve().parents
            )
            files += [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
    settings = {key: value for key, value in settings.items() if key not in _NO_BEARING}
    return hashlib.sha256(json.dumps([_VERSION, settings, files]).encode()).hexdigest()
