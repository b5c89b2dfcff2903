"""What all our own files share: they are written whole or not at all, and have a version."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomically(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path with the same ending, which replaces `path` if all goes well."""
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary, old = (path.with_name(f".{os.getpid()}{tag}.{path.name}") for tag in ("", "-old"))
    try:
        yield temporary
        if temporary.is_dir() and path.is_dir():
            path.rename(old)
        temporary.replace(path)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(temporary) if temporary.is_dir() else temporary.unlink(missing_ok=True)


def check_version(found: object, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise ValueError(
            f"it is of version {found!r}, and this torchct reads up to {newest}. Upgrade it"
        )
