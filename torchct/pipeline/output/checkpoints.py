"""Where slices go as they are done: into memory, or into files from which a run can resume."""

import json
import os
import re
import shutil
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from torchct._files import atomically
from torchct._findings import doubt
from torchct.io.formats.trees import read_json

_ARRAYS = "image", "sinogram"
_BLOCK = 1 << 22

Leading = Mapping[str, tuple[int, ...]]


class InMemory:
    def __init__(self) -> None:
        self.arrays: dict[str, Tensor] = {}
        self._filled = dict.fromkeys(_ARRAYS, 0)
        self.done = 0
        self.state: dict[str, Any] = {}

    def begin(self, state: Any) -> None:
        """A run in memory cannot resume, so it keeps no state."""

    def add(self, arrays: Mapping[str, Tensor], leading: Leading, state: Any) -> None:
        """Append slices to arrays whose finished shapes start with their `leading`."""
        for name, slices in arrays.items():
            if name not in self.arrays:
                self.arrays[name] = slices.new_empty(*leading[name], *slices.shape[1:])
            first, self._filled[name] = self._filled[name], self._filled[name] + len(slices)
            self.arrays[name].view(-1, *slices.shape[1:])[first : self._filled[name]] = slices
        self.done = self._filled["image"]

    def image(self, n: int) -> Tensor:
        images = self.arrays["image"].detach()
        return images.view(-1, *images.shape[-2:])[n].clone()


class OnDisk:
    """.npy files that grow by slices, and a sealed record of how far they are whole.

    Attributes:
        staging: where the other files of a result are made, before they are moved into place.
        may_overwrite: whether the run was told so, now or when it began.
    """

    def __init__(self, output: Path, run: str, overwrite: bool) -> None:
        self._output, self._folder, self._run = output, output / "unfinished", run
        self.staging, self.may_overwrite = self._folder / "staged", overwrite
        self.done = 0
        self.state: dict[str, Any] = {}
        self._sums: dict[str, tuple[int, int]] = {}  # Each file's length and CRC.

    def path(self, name: str) -> Path:
        return self._folder / f"{name}.npy"

    def resume(self) -> None:
        """Take up what the same run left, if it is intact. Call this under the folder's lock."""
        if (record := self.record()) is None:
            return
        self.may_overwrite = self.may_overwrite or record["overwrite"]
        if all(_checksum(self.path(k), n) == (n, crc) for k, (n, crc) in record["sums"].items()):
            self.done, self.state, self._sums = record["done"], record["state"], record["sums"]
        else:
            doubt(f"The unfinished result in {self._output} is damaged, so the run starts again.")

    def record(self) -> dict[str, Any] | None:
        """Return this run's record, if any. Another's is refused, unless it may be replaced."""
        try:
            record = read_json(self._folder / "state.json")
            is_intact = record.pop("seal") == _seal(record)
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            is_intact = False
        if is_intact and record["run"] == self._run:
            return record
        if self.may_overwrite or (is_intact and not record["done"]):  # No slice would be lost.
            return None
        problem = "whose record is damaged, or of another release. Choose"
        if is_intact:
            problem = "with other settings or input. Repeat its command to resume it, choose"
        raise ValueError(
            f"{self._output} holds an unfinished run {problem} another output=, or add"
            " overwrite=true."
        )

    def begin(self, state: Any) -> None:
        """Record what was chosen, so that a run which stops in its first slices keeps that."""
        self._make_room()
        self._write_record(state)

    def add(self, arrays: Mapping[str, Tensor], leading: Leading, state: Any) -> None:
        if not self.state:
            self._make_room()
        for name, slices in arrays.items():
            values = np.ascontiguousarray(slices.detach().cpu().numpy())
            with self.path(name).open("r+b" if self.done else "w+b") as file:
                size, crc = self._sums[name] if self.done else _start(file, values, leading[name])
                file.seek(size)
                file.write(flat := values.reshape(-1).data)
                file.truncate()
                file.flush()
                os.fsync(file.fileno())
            self._sums[name] = size + values.nbytes, zlib.crc32(flat, crc)
        self.done += len(arrays["image"])
        self._write_record(state)

    def _make_room(self) -> None:
        self.clear()  # No earlier record may describe the new files.
        self._folder.mkdir(parents=True, exist_ok=True)

    def _write_record(self, state: Any) -> None:
        self.state = state
        record = {"run": self._run, "overwrite": self.may_overwrite, "done": self.done}
        record |= {"sums": self._sums, "state": state}
        with atomically(self._folder / "state.json") as path:
            path.write_text(json.dumps(record | {"seal": _seal(record)}))

    def image(self, n: int) -> Tensor:
        images = np.load(self.path("image"), mmap_mode="r")
        return torch.from_numpy(images.reshape(-1, *images.shape[-2:])[n].copy())

    def clear(self) -> None:
        """Remove the files of unfinished work, and nothing else."""
        temporary = [
            p for p in self._folder.glob(".*") if re.fullmatch(r"\.\d+\.state\.json", p.name)
        ]
        for path in self._folder / "state.json", *map(self.path, _ARRAYS), *temporary:
            path.unlink(missing_ok=True)
        shutil.rmtree(self.staging, ignore_errors=True)
        with suppress(OSError):
            self._folder.rmdir()


def _start(file: BinaryIO, values: np.ndarray, leading: tuple[int, ...]) -> tuple[int, int]:
    header = np.lib.format.header_data_from_array_1_0(values[:0].reshape(-1))
    np.lib.format.write_array_header_1_0(file, header | {"shape": (*leading, *values.shape[1:])})
    file.seek(0)
    written = file.read()
    return len(written), zlib.crc32(written)


def _checksum(path: Path, size: int) -> tuple[int, int]:
    """Return the checksum of a file's first bytes, with how many of them there are."""
    found = crc = 0
    with suppress(FileNotFoundError), path.open("rb") as file:
        while block := file.read(min(_BLOCK, size - found)):
            found, crc = found + len(block), zlib.crc32(block, crc)
    return found, crc


def _seal(record: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(record).encode())
