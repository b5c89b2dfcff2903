"""Noticing that a file changes while a run still reads from it."""

from contextlib import suppress
from pathlib import Path


class WatchedFiles:
    def __init__(self, paths: list[Path]) -> None:
        self.paths, self._stamps = paths, list(map(_stamp, paths))

    def check(self) -> None:
        for path, stamp in zip(self.paths, self._stamps, strict=True):
            if _stamp(path) != stamp:
                raise ValueError(
                    f"{path} changed during the run, so the result would mix two inputs. Wait until"
                    " it is written, and run again with overwrite=true."
                )


def _stamp(path: Path) -> tuple[int, int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None
