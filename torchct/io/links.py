"""Files that a file names. They must lie in or below the input's folder."""

from pathlib import Path, PureWindowsPath
from typing import Any

from torchct.io.contents import Options

_MOST_STEPS = 4096  # HDF5 links and sources behind one name


class Links:
    """Follows links within the input's folder. `followed` holds the input and all it led to."""

    def __init__(self, path: Path, options: Options) -> None:
        self._root, self._allows_all = path.absolute().parent.resolve(), options.allow_links
        self.followed, self._steps = {path: None}, 0

    def checked(self, path: Path) -> Path:
        if not (self._allows_all or path.resolve().is_relative_to(self._root)):
            raise ValueError(
                f"it links to {path.resolve()}, outside its own folder. Move that in, or pass"
                " read.allow_links=true"
            )
        return path

    def file(self, name: str, holder: Path, may_have_moved: bool = True) -> Path:
        """Find a linked file. Try its bare name beside the holder too, since scans get moved."""
        named = holder.parent / name.replace("\\", "/")
        beside = holder.parent / PureWindowsPath(name).name
        is_stray = not (named.is_file() and named.resolve().is_relative_to(self._root))
        prefers_beside = is_stray if may_have_moved else not named.is_file()
        path = beside if prefers_beside and beside.is_file() else named
        if not path.is_file():
            raise ValueError(f"it links to {name}, which is missing. Put that file beside it")
        self.followed[self.checked(path)] = None
        return path

    def item(self, group: Any, name: str) -> Any:
        """Return a group or a data set of an HDF5 file, or None if there is no such name."""
        self._steps = 0
        return self._walk(group, name, 0)

    def _walk(self, item: Any, name: str, depth: int) -> Any:
        import h5py

        self._steps += 1
        if depth > 16 or self._steps > _MOST_STEPS:
            raise ValueError(f"the links to {name} run in a circle, or are too many")
        item = item.file["/"] if name.startswith("/") else item
        for part in (part for part in name.split("/") if part not in ("", ".")):
            link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
            if link is None:
                return None
            if isinstance(link, h5py.HardLink):
                item = item[part]
                continue
            if isinstance(link, h5py.ExternalLink):
                item = h5py.File(self.file(link.filename, Path(item.file.filename)), "r")
            item = self._target(item, link.path, depth)
        if isinstance(item, h5py.Dataset):
            self._check_sources(item, depth)
        return item

    def _target(self, group: Any, name: str, depth: int) -> Any:
        if (found := self._walk(group, name, depth + 1)) is None:
            raise ValueError(f"it links to {name} in {Path(group.file.filename).name}: not there")
        return found

    def _check_sources(self, dataset: Any, depth: int) -> None:
        """Check a data set's sources, which HDF5 would open unasked and read as 0 if missing."""
        import h5py

        if dataset.external:
            raise ValueError(f"{dataset.name} lies in raw files outside it. Pack it with h5repack")
        sources = dataset.virtual_sources() if dataset.is_virtual else ()
        for file, name in dict.fromkeys((source.file_name, source.dset_name) for source in sources):
            holder = Path(dataset.file.filename)
            path = holder if file == "." else self.file(file, holder, may_have_moved=False)
            self._target(h5py.File(path, "r"), name, depth)
