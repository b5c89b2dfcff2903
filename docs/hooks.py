"""The pages that MkDocs generates: the README as the first, and a reference of the public names."""

from pathlib import Path
from types import ModuleType

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import torchct

_PACKAGES = [torchct] + [
    value for name in torchct.__all__ if isinstance(value := getattr(torchct, name), ModuleType)
]
_RETURNED = {"torchct": ["torchct.pipeline.result.Result"]}  # users meet these, but never make them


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
    own = (name for name in package.__all__ if getattr(package, name) not in _PACKAGES)
    paths = [f"{package.__name__}.{name}" for name in sorted(own, key=str.lower)]
    entries = (f"::: {path}" for path in paths + _RETURNED.get(package.__name__, []))
    return "\n\n".join([f"# {package.__name__}", package.__doc__ or "", *entries])
