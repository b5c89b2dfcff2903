"""YAML and JSON, read within limits of size and depth."""

import json
import re
from pathlib import Path
from typing import Any

from torchct._trees import escaped
from torchct.io.formats.text import read_text

_MOST_MEGABYTES, _MOST_LEVELS = {"YAML": 4, "JSON": 64}, 32
_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)
_NUMBER = re.compile(r"[-+]?[\d._]+[eE][-+]?\d+$")


def read_yaml(path: Path, aliases: bool = False) -> Any:
    """Read YAML. Refuse aliases unless asked, since they can unfold a few lines into gigabytes."""
    import yaml

    _check_size(path.stat().st_size, "YAML")
    text, depth = read_text(path).replace("\t", "  "), 0
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    try:
        for event in yaml.parse(text, loader):
            if isinstance(event, yaml.AliasEvent) and not aliases:
                raise ValueError("write its values out, without YAML aliases")
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            _check_depth(depth)
    except yaml.YAMLError as error:
        if "nesting depth" in str(error):  # the scanner reads ahead, and has a wider limit
            _check_depth(_MOST_LEVELS + 1)
        raise
    return yaml.load(text, loader)


def read_json(path: Path) -> Any:
    _check_size(path.stat().st_size, "JSON")
    return parse_json(read_text(path))


def parse_json(text: str) -> Any:
    _check_size(len(text), "JSON")
    depth = 0
    for token in _JSON_TOKEN.finditer(text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        _check_depth(depth)
    return json.loads(text)


def _check_size(size: int, language: str) -> None:
    if size > _MOST_MEGABYTES[language] * 1e6:
        raise ValueError(
            f"it is {size / 1e6:.3g} MB, and the limit for {language} is"
            f" {_MOST_MEGABYTES[language]}. Keep long lists, such as angles, in a file of their own"
        )


def _check_depth(depth: int) -> None:
    if depth > _MOST_LEVELS:
        raise ValueError(f"it is nested deeper than the limit of {_MOST_LEVELS} levels")


def write_config(path: Path, config: dict[str, Any]) -> None:
    import yaml

    class Dumper(yaml.SafeDumper):
        def ignore_aliases(self, data: Any) -> bool:
            return True

    # Hydra would read a bare 1e3 as a number.
    Dumper.add_implicit_resolver("tag:yaml.org,2002:float", _NUMBER, list("+-.0123456789"))
    path.write_text(yaml.dump(escaped(config), Dumper=Dumper, sort_keys=False), encoding="utf-8")
