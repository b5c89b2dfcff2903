"""A table of numbers as a sinogram or an image."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchct.io.angles import check_angles, named_unit, names_angles
from torchct.io.contents import Contents, Options
from torchct.io.formats.text import read_table


def read_text_table(path: Path, options: Options) -> Contents:
    """Read a table. A column that is titled as angles gives the angles, and is not a channel."""
    table = read_table(path, options)
    found = [n for n, title in enumerate(table.columns) if names_angles(title)]
    if len(found) != 1 or table.numbers.shape[1] < 2:
        return Contents(table.without_index())
    angles, unit = table.numbers[:, found[0]], named_unit(table.columns[found[0]])
    check_angles(angles)
    rest = replace(table, numbers=np.delete(table.numbers, found, 1)).without_index()
    if len(rest) != len(angles):
        raise ValueError("its first row only counts the channels. Delete it")
    return Contents(rest, angles=angles, angle_unit=unit, _axes=(0, 1))
