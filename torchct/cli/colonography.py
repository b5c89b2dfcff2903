"""`torchct colonography`: virtual colonoscopy of a CT volume."""

from pathlib import Path
from typing import Any

import torch

from torchct._text import printable
from torchct.colonography import examine

_USAGE = """torchct colonography: virtual colonoscopy, for research only.

  torchct colonography input=dicom_folder output=out

It writes the cleansed volume, the colon's mesh, and a flight through each segment both ways.

  input=       a DICOM series, or a NIfTI volume in HU
  output=      a folder
  size=256     of a flight's frames, in pixels
  every=3      mm from one frame to the next
  threads=     the default is all cores
  overwrite=false"""


def run(arguments: list[str]) -> None:
    if not arguments or {"--help", "-h"} & {*arguments}:
        print(_USAGE)
        return
    settings = dict(map(_setting, arguments))
    for key in (key for key in ("input", "output") if not settings.get(key)):
        raise ValueError(f"State {key}=, as in: torchct colonography input=dicom_folder output=out")
    torch.set_num_threads(settings.pop("threads", None) or torch.get_num_threads())
    print(examine(**settings))
    print(printable(f"Results: {Path(settings['output']).expanduser().resolve()}"))


def _setting(argument: str) -> tuple[str, Any]:
    match argument.partition("="):
        case ("input" | "output" as key, "=", path):
            return key, path
        case ("size" | "every" | "threads" as key, "=", number) if number.isdecimal():
            return key, int(number)
        case ("overwrite", "=", word) if word.lower() in ("true", "false"):
            return "overwrite", word.lower() == "true"
        case ("size" | "every" | "threads" as key, "=", value):
            raise ValueError(f"{key} must be a whole number, not {value!r}.")
    raise ValueError(f"{argument} is no setting. `torchct colonography --help` lists them.")
