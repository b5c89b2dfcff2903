"""The command line, put in terms that Hydra takes."""

import argparse
import os
import re
from contextlib import suppress
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchct._trees import escaped
from torchct.cli.batch import folder_names, inputs_in
from torchct.io.contents import reading
from torchct.io.formats.trees import read_yaml
from torchct.pipeline.config.settings import PATH_KEYS

_PATH_KEYS = *PATH_KEYS, "output", "method.penalty.file"
_FIELDS, _NUMBER, _LIST = ("read.flats", "read.darks"), r"-?[\d.]+([eE][-+]?\d+)?", r"\[[^'\"]+\]"
_GROUPS = {"method", "geometry", "counts", "sinogram"}
# A saved config holds a run's settings alone. These bring back how the command behaves.
_AS_THE_COMMAND = "hydra.searchpath=[pkg://torchct.configs]", "+application=torchct"


def for_hydra(arguments: list[str]) -> list[str]:
    """Rewrite arguments for Hydra, which would seek a relative --config-path in this package."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-path", "-cp")
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--multirun", "-m", action="store_true")
    found, rest = parser.parse_known_args(arguments)
    rest, batch = _as_a_batch(rest, found.multirun)
    flags, added = ["--multirun"] * (found.multirun or bool(batch)), []
    path, name = found.config_path, found.config_name
    if path is not None and Path(path).expanduser().is_dir():
        folder = Path(path).expanduser().absolute()
        path, file = str(folder), folder / f"{(name or 'config').removesuffix('.yaml')}.yaml"
        if file.is_file():
            with reading(file):
                keys = read_yaml(file, aliases=True) or {}
                added = [] if "defaults" in keys or "hydra" in keys else list(_AS_THE_COMMAND)
    for group in (
        {argument.partition("=")[0].lstrip("+") for argument in rest} & _GROUPS if added else ()
    ):
        raise ValueError(
            f"A saved config holds its {group} whole. Change its keys one by one, as {group}.<key>,"
            " or run without --config-path."
        )
    # It holds no `threads` either, since they belong to the machine.
    rest = [f"++{word}" if added and word.startswith("threads=") else word for word in rest]
    flags += [f"--config-path={path}"] * (path is not None)
    flags += [f"--config-name={name}"] * (name is not None)
    return [*flags, *added, *(_quote_paths(argument, found.multirun) for argument in rest), *batch]


def _as_a_batch(arguments: list[str], sweeping: bool) -> tuple[list[str], list[str]]:
    """Turn several inputs into a sweep, and return the settings that name its jobs' folders."""
    given = [word for word in arguments if word.startswith("input=")]
    after = arguments[arguments.index(given[-1]) + 1 :][:1] if given else []
    if after and "=" not in after[0] and os.path.exists(after[0]):  # noqa: PTH110
        raise ValueError(
            f"{after[0]} follows input= with no key. List several inputs, as 'input=[oak,ash]', or"
            " put a pattern in quotes."
        )
    if not given or not (inputs := inputs_in(given[-1].removeprefix("input="), sweeping)):
        return arguments, []
    others = [word for word in arguments if word not in given[:-1]]
    swept = ",".join(_quoted(escaped(path)) for path in inputs)
    others[others.index(given[-1])] = f"input={swept}"
    if any(word.startswith("hydra.sweep.subdir=") for word in others):
        return others, ["hydra.mode=MULTIRUN"]
    names = ",".join(_quoted(escaped(name)) for name in folder_names(inputs))
    is_alone = not any(
        _is_swept(word, sweeping) for word in others if not word.startswith("input=")
    )
    own = f"inputs:[{swept}],names:[{names}],is_alone:{is_alone},links:{sweeping}"
    return others, ["hydra.sweep.subdir=.", f"+hydra.callbacks.summary.batch={{{own}}}"]


def _is_swept(argument: str, sweeping: bool) -> bool:
    with suppress(HydraException):  # Hydra reports its own errors later.
        parsed = OverridesParser.create().parse_override(_quote_paths(argument, sweeping))
        return parsed.is_sweep_override()
    return False


def _quote_paths(argument: str, sweeping: bool) -> str:
    """Let a path through Hydra's grammar as typed, whatever characters it holds."""
    key, _, value = argument.partition("=")
    is_path = key in _PATH_KEYS and (key != "geometry.angles" or os.path.isfile(value))  # noqa: PTH113
    if not is_path or value in ("", "null") or value[0] in "'\"":
        return argument
    if key in _FIELDS and not os.path.exists(value):  # noqa: PTH110
        parts = [part.strip() for part in value.strip("[]").split(",")]
        if all(re.fullmatch(_NUMBER, part) for part in parts):
            return argument
        if re.fullmatch(_LIST, value):
            return f"{key}=[{','.join(_quoted(escaped(part)) for part in parts)}]"
    if key == "output":  # it may well be an interpolation, such as out/${method.beta}
        paths = [os.path.expanduser(value)]  # noqa: PTH111
    else:
        is_list = sweeping and not os.path.exists(value)  # noqa: PTH110
        paths = [escaped(path) for path in (value.split(",") if is_list else [value])]
    return f"{key}=" + ",".join(map(_quoted, paths))


def _quoted(path: str) -> str:
    return QuotedString(path, Quote.single).with_quotes()
