"""The built-in phantoms."""

import math

from torchct.phantoms.ellipses import Ellipse, Phantom
from torchct.phantoms.ellipsoids import Ellipsoid, VolumePhantom
from torchct.units import WATER

# Contrast in HU against what lies beneath, x, y, the two radii, and the angle in degrees.
_Row = tuple[float, float, float, float, float, float]
_Triple = tuple[float, float, float]


def shepp_logan(size: float = 256.0) -> Phantom:
    """The modified (high-contrast) Shepp-Logan head, with a brain of water.

    Args:
        size: side of the square that holds it, mm.
    """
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


def thorax() -> VolumePhantom:
    """A 380 x 230 mm chest with lungs, heart, spine, ribs and nodules.

    A wire 0.4 mm thick runs along z at (0, 85), in uniform tissue.
    """
    long = 1e5  # mm along z: a cylinder
    rows: list[tuple[float, _Triple, _Triple]] = [
        (1000, (0, 0, 0), (190, 115, long)),
        (50, (0, 25, 0), (38, 38, 60)),  # heart
        (150, (-22, -35, 0), (11, 11, long)),  # aorta
        (30000, (0, 85, 0), (0.2, 0.2, long)),
        *((600, (0, -70, z), (17, 15, 11)) for z in (-25, 0, 25)),
    ]
    for side in -1, 1:
        rows += [
            (-750, (side * 100, 0, 0), (55, 70, 150)),
            (750, (side * 95, 20, side * 3), (3, 3, 3)),
            *(
                (800, (side * x, y, z), (8, 6, 5))
                for x, y, z in [(172, 5, 2), (130, -70, -3), (120, 76, 4)]
            ),
        ]
    return VolumePhantom([Ellipsoid(WATER * hu / 1000, at, radii) for hu, at, radii in rows])


def _phantom(*rows: _Row, unit: float = 1.0) -> Phantom:
    return Phantom(
        [
            Ellipse(
                WATER * hu / 1000, (x * unit, y * unit), (a * unit, b * unit), math.radians(turn)
            )
            for hu, x, y, a, b, turn in rows
        ]
    )
