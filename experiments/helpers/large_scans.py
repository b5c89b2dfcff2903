"""Scans of a real size, written as a scanner would write them."""

from pathlib import Path

import numpy as np
import tifffile

from helpers.ctpd import SIEMENS_SPOTS, Body, Series, chords

WATER = 0.0192
_LONG = 1e5  # mm
_FEED = -23.0  # mm a turn, which is a pitch of 0.6 for Mayo's 64 rows
_HEAD: Body = [
    (0.04, (0, 0, 0), (70, 90, 100)),
    (-0.02, (0, 0, 0), (65, 85, 95)),
    (0.002, (20, 30, 10), (15, 15, 25)),
    (-0.018, (-15, -40, -30), (12, 8, 10)),
]


def write_cone(
    folder: Path, views: int, side: int, photons: float, compression: str | None
) -> None:
    """Write a head's counts as TIFF views, and the flats beside them. The panel is 512 mm wide."""
    (folder / "views").mkdir(parents=True)
    random, place = np.random.default_rng(0), (np.arange(side) - (side - 1) / 2) * 512 / side
    across, up = np.meshgrid(place, place)
    for view in range(views):
        cos, sin = np.cos(2 * np.pi * view / views), np.sin(2 * np.pi * view / views)
        cells = np.stack([across * cos - 768 * sin, across * sin + 768 * cos, up], -1)
        y = chords(_HEAD, np.array([768 * sin, -768 * cos, 0]), cells)
        counts = random.poisson(photons * np.exp(-y)).astype(np.uint16)
        tifffile.imwrite(folder / f"views/{view:04}.tif", counts, compression=compression)
    tifffile.imwrite(folder / "flats.tif", np.full((side, side), photons, np.float32))


def write_helix(folder: Path, turns: int, coarser: int = 1) -> None:
    """Write an abdomen as Mayo's scanner sees it, or with cells and views so many times coarser.

    The body repeats with each turn, so that one turn's rays serve them all.
    """
    folder.mkdir(parents=True)
    per_turn, rows, channels = 2304 // coarser, 64 // coarser, 736 // coarser
    pitches = 1.0947 * coarser, 1.28584 * coarser
    series = Series(
        turns * per_turn, per_turn, rows, channels, *pitches, _FEED, spots=SIEMENS_SPOTS
    )
    trunk: Body = [(WATER, (0, 0, 0), (170, 120, _LONG)), (WATER / 2, (0, -70, 0), (20, 20, _LONG))]
    beads = [(WATER / 5, (60, 20, series.first_z + n * _FEED), (8, 8, 8)) for n in range(-1, 3)]
    photons = 1e5 * np.exp(-2 * np.linspace(-1, 1, channels) ** 2)  # behind a bowtie filter
    random = np.random.default_rng(0)
    for first in range(per_turn):
        y = series.integrals([*trunk, *beads], first)
        deviation = np.sqrt(np.exp(y) / photons[:, None])
        for view in range(first, series.views, per_turn):
            series.write(folder, view, y + deviation * random.standard_normal(y.shape), photons)
