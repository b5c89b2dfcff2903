"""The pages that MkDocs generates: the README as the first, and a reference of the public names."""

import dataclasses
from pathlib import Path
from types import ModuleType

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import torchct
from torchct.pipeline.result import Result

_PACKAGES = [torchct] + [
    value for name in torchct.__all__ if isinstance(value := getattr(torchct, name), ModuleType)
]
_TYPES = "[Conventions](../conventions.md#types-in-the-reference) explains the names of types."


def on_config(config: MkDocsConfig) -> None:
    pages = [{package.__name__: _path(package)} for package in _PACKAGES]
    config["nav"].append({"API reference": pages})


def on_files(files: Files, config: MkDocsConfig) -> None:
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for package in _PACKAGES:
        files.append(File.generated(config, _path(package), content=_reference(package)))


def _path(package: ModuleType) -> str:
    return f"reference/{package.__name__}.md"


def _reference(package: ModuleType) -> str:
    names = sorted(package.__all__, key=str.lower)
    public = {f"{package.__name__}.{name}": getattr(package, name) for name in names}
    entries = [_entry(path, thing) for path, thing in public.items() if thing not in _PACKAGES]
    if package is torchct:  # users meet a Result, but never import it
        entries.append(_entry(f"{Result.__module__}.Result", Result, "show_root_full_path: false"))
    return "\n\n".join([f"# {package.__name__}", package.__doc__ or "", _TYPES, *entries])


def _entry(path: str, thing: object, *options: str) -> str:
    """A constructor with private arguments is not shown."""
    if dataclasses.is_dataclass(thing) and any(f.name[0] == "_" for f in dataclasses.fields(thing)):
        options += ("merge_init_into_class: false",)
    return f"::: {path}\n    options: {{{', '.join(options)}}}"
