"""Keeping decoded frames, since a run asks for a few rows of every frame many times."""

import mmap
import os
import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from typing import IO

import numpy as np


class DecodedFrames:
    """Holds up to `count` frames in a nameless temporary file, so that they take no memory.

    If the disk has too little room, it holds none, and they are decoded again.
    """

    def __init__(self, count: int) -> None:
        self._count, self._process, self._lock = count, os.getpid(), threading.Lock()
        self._places: dict[int, tuple[int, tuple[int, ...], np.dtype]] = {}
        self._file: IO[bytes] | None = None
        self._has_room = True

    def __reduce__(self) -> tuple[type, tuple[int]]:
        """A copy starts empty."""
        return DecodedFrames, (self._count,)

    def get(self, n: int) -> np.ndarray | None:
        if self._file is None or n not in self._places:
            return None
        start, shape, dtype = self._places[n]
        size = int(np.prod(shape)) * dtype.itemsize
        mapped = mmap.mmap(self._file.fileno(), size, offset=start, access=mmap.ACCESS_READ)
        return np.frombuffer(mapped, dtype).reshape(shape)

    def put(self, n: int, frame: np.ndarray) -> None:
        # A forked process shares the file with its parent, so it only reads.
        if not self._has_room or os.getpid() != self._process:
            return
        with self._lock:
            has_room = False
            with suppress(OSError):
                has_room = self._has_room and self._written(n, frame)
            self._has_room = has_room

    def _written(self, n: int, frame: np.ndarray) -> bool:
        if self._file is None:
            # Half is left for the results, which may go to the same disk.
            if 2 * self._count * frame.nbytes > shutil.disk_usage(tempfile.gettempdir()).free:
                return False
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        end = self._file.seek(0, os.SEEK_END)
        start = self._file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
        if is_whole := self._file.write(frame.tobytes()) == frame.nbytes:
            self._places[n] = start, frame.shape, frame.dtype
        return is_whole
