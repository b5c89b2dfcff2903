"""Bodies with metal in them, scanned through a tube's spectrum."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

import torchct as ct
from helpers.cases import HU, ge_geometry
from torchct.phantoms import Ellipse, Phantom

_FINE = 2  # rays a channel, and points along a pixel
_Part = tuple[float, float, float, float, float]  # x, y, both radii in mm, and the angle
IMPLANTS: dict[str, tuple[str, list[_Part]]] = {
    "two steel hips": ("steel", [(-88, 0, 14, 14, 0), (88, 0, 14, 14, 0)]),
    "two titanium hips": ("titanium", [(-88, 0, 14, 14, 0), (88, 0, 14, 14, 0)]),
    "one steel hip": ("steel", [(88, 0, 14, 14, 0)]),
    "two titanium screws": ("titanium", [(-16, -68, 20, 3, 1.3), (16, -68, 20, 3, -1.3)]),
    "three gold seeds": ("Au", [(-8, -12, 1, 1, 0), (9, -14, 1, 1, 0), (0, -26, 1, 1, 0)]),
}
LESION = Ellipse(100 * HU, (60, 42), (6, 6))


@dataclass(frozen=True)
class ImplantScan:
    """Attributes:

    y: line integrals, corrected for water as a clinical scanner's are.
    truth: at 70 keV.
    soft, near, metal: the soft tissue; all tissue within 20 mm of the metal; the metal.
    """

    y: Tensor
    scan: ct.FanBeam
    grid: ct.Grid
    truth: Tensor
    soft: Tensor
    near: Tensor
    metal: Tensor


def drawn_pelvis(grid: ct.Grid) -> Tensor:
    rows: list[tuple[float, *_Part]] = [
        (900, 0, 0, 180, 118, 0),  # fat
        (140, 0, -3, 160, 98, 0),  # muscle
        (-30, 0, 30, 36, 28, 0),  # bladder
        (-1040, 0, -42, 9, 8, 0),  # rectum
        (500, 0, -76, 30, 11, 0),  # sacrum
    ]
    for side in -1, 1:
        rows += [
            (900, side * 86, 0, 29, 33, 0),  # acetabulum
            (-600, side * 87, 0, 24, 27, 0),
            (700, side * 30, 72, 22, 7, side * -0.3),  # pubis
        ]
    parts = [Ellipse(hu * HU, (x, y), (a, b), turn) for hu, x, y, a, b, turn in rows]
    return Phantom([*parts, LESION]).image(grid, 2)


def implant_scan(
    name: str, size: int, photons: float, body: Tensor | None = None, is_corrected: bool = True
) -> ImplantScan:
    """Put implants into the drawn pelvis, or into a `body` of twice the size in pixels."""
    (scan, grid), (material, parts) = ge_geometry(size), IMPLANTS[name]
    points = ct.Grid((_FINE * size,) * 2, grid.spacing / _FINE)
    body = drawn_pelvis(points) if body is None else body
    share = Phantom([Ellipse(1, (x, y), (a, b), turn) for x, y, a, b, turn in parts]).image(points)
    bone = ((body / ct.WATER - 1.15) / 1.45).clamp(0, 1) * ct.attenuation("bone")
    tissues = torch.stack([(body - bone).relu(), bone]) * (1 - share)
    images = torch.cat([tissues, ct.attenuation(material) * share[None]])
    fine = replace(scan, channels=_FINE * scan.channels, channel_pitch=scan.channel_pitch / _FINE)
    A = ct.Projector(replace(fine, offset=_FINE * scan.offset), points)
    passed = ct.Spectrum.of_tube(120, ["water", "bone", material])(A(images)).neg().exp()
    detector = ct.Detector(photons)
    y = detector.line_integrals(detector.sample(-passed.unflatten(-1, (-1, _FINE)).mean(-1).log()))
    y = ct.Spectrum.of_tube(120).curve().inverse(y) if is_corrected else y

    truth, share = avg_pool2d(torch.stack([images.sum(0), share]), _FINE)
    beside, near = (_grown(share > 0, round(mm / grid.spacing)) for mm in (3, 20))
    soft = ~_grown((truth - ct.WATER).abs() > 200 * HU, 1) & ~beside
    return ImplantScan(y, scan, grid, truth, soft, near & ~beside, share > 0.99)


def _grown(pixels: Tensor, margin: int) -> Tensor:
    return max_pool2d(pixels[None].float(), 2 * margin + 1, 1, margin)[0] > 0
