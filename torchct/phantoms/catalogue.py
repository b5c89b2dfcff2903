"""The built-in phantoms."""

import math

from torchct.phantoms.ellipses import Ellipse, Phantom
from torchct.units import WATER

# Contrast in HU against what lies beneath, x, y, the two radii, and the angle in degrees.
_Row = tuple[float, float, float, float, float, float]


def shepp_logan(size: float = 256.0) -> Phantom:
    """The modified (high-contrast) Shepp-Logan head in a square of `size` mm, its brain water."""
    rows = [
        (5000, 0, 0, 0.69, 0.92, 0),
        (-4000, 0, -0.0184, 0.6624, 0.874, 0),
        (-1000, 0.22, 0, 0.11, 0.31, -18),
        (-1000, -0.22, 0, 0.16, 0.41, 18),
        (500, 0, 0.35, 0.21, 0.25, 0),
        (500, 0, 0.1, 0.046, 0.046, 0),
        (500, 0, -0.1, 0.046, 0.046, 0),
        (500, -0.08, -0.605, 0.046, 0.023, 0),
        (500, 0, -0.606, 0.023, 0.023, 0),
        (500, 0.06, -0.605, 0.023, 0.046, 0),
    ]
    return _phantom(*rows, unit=size / 2)


def shoulder() -> Phantom:
    """A 400 x 190 mm body with bones in a row, which starve the sideways rays and so streak."""
    rows: list[_Row] = [
        (1000, 0, 0, 200, 95, 0),
        (700, 0, -38, 19, 16, 0),  # vertebra
        (-500, 0, -38, 14, 11, 0),
        (600, 0, -70, 4, 12, 0),
        (-1000, 0, 34, 10, 9, 0),  # trachea
        (60, 0, 2, 9, 9, 0),  # vessel
    ]
    for side in (-1, 1):
        rows += [
            (900, side * 155, 0, 25, 25, 0),  # humeral head
            (-550, side * 155, 0, 20, 20, 0),
            (700, side * 105, -42, 36, 4, side * 30),  # scapula
            (800, side * 68, 62, 38, 6, side * -12),  # clavicle
            (-780, side * 58, -8, 25, 30, side * 15),  # lung apex
            (side * 40, side * 106, 14, 10, 10, 0),  # low-contrast lesion
        ]
    return _phantom(*rows)


def qa_cylinder() -> Phantom:
    """A 215 mm water cylinder in an acrylic wall, with rods of known HU and rows of fine holes."""
    rows: list[_Row] = [(1120, 0, 0, 107.5, 107.5, 0), (-120, 0, 0, 101.5, 101.5, 0)]
    for k, contrast in enumerate([-1000, -100, 30, 120, 340, 950]):
        x, y = 68 * math.cos(k * math.pi / 3), 68 * math.sin(k * math.pi / 3)
        rows.append((contrast, x, y, 11, 11, 0))
    for y, radius in (24, 2.0), (12, 1.5), (-14, 1.0), (-24, 0.75):
        rows += [(-1000, 4 * radius * k, y, radius, radius, 0) for k in range(-2, 3)]
    return _phantom(*rows)


def rod_oval() -> Phantom:
    """A 400 x 250 mm water oval with a dense rod on each side. Rays through both are starved."""
    rods: list[_Row] = [(1000, side * 125, 0, 30, 30, 0) for side in (-1, 1)]
    inserts: list[_Row] = [(hu, 0, y, 12, 12, 0) for hu, y in ((100, 70), (-100, -70))]
    return _phantom((1000, 0, 0, 200, 125, 0), *rods, *inserts)


def _phantom(*rows: _Row, unit: float = 1.0) -> Phantom:
    return Phantom(
        [
            Ellipse(
                WATER * hu / 1000, (x * unit, y * unit), (a * unit, b * unit), math.radians(turn)
            )
            for hu, x, y, a, b, turn in rows
        ]
    )
