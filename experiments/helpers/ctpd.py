"""A DICOM-CT-PD series of ellipsoids, made from the format's description alone."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

# Attenuation, centre and radii; the axes are x, y and z.
Body = Sequence[tuple[float, Sequence[float], Sequence[float]]]

# (radians, mm along z, mm outwards), for a spot that flies in z and in angle.
SIEMENS_SPOTS = [(turn, *rest) for rest in ((0, 0), (-0.66, 5.45)) for turn in (3.35e-4, -3.35e-4)]
_SLOPE, _INTERCEPT = 1.5e-4, -0.3


def chords(body: Body, source: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The line integrals from points (..., 3) through others."""
    way = cells - source
    way, total = way / np.linalg.norm(way, axis=-1, keepdims=True), np.zeros(way.shape[:-1])
    for attenuation, centre, radii in body:
        start, step = (source - np.array(centre)) / radii, way / np.array(radii)
        a, b = np.einsum("...i,...i", step, step), np.einsum("...i,...i", start, step)
        total += 2 * attenuation * np.sqrt((b * b - a * ((start**2).sum(-1) - 1)).clip(0)) / a
    return total


@dataclass(frozen=True)
class Series:
    """By default a Siemens scanner's, which turns clockwise. `changes` replace any tag's bytes."""

    views: int
    per_turn: int = 1152
    rows: int = 16
    channels: int = 736
    row_pitch: float = 1.0947
    channel_pitch: float = 1.28584
    feed: float = -8.0
    first_z: float = -764.31
    turning: int = -1
    spots: Sequence[Sequence[float]] = ((0, 0, 0),)
    row_offset: float = 0.0
    changes: Mapping[int, bytes | None] = field(default_factory=dict)

    @property
    def middle(self) -> float:
        """The table's position half-way through."""
        return self.place((self.views - 1) / 2)[1]

    def place(self, view: float) -> tuple[float, float]:
        turns = view / self.per_turn
        return -1.5217 + self.turning * 2 * np.pi * turns, self.first_z + self.feed * turns

    def integrals(self, body: Body, view: int, across: int = 1) -> np.ndarray:
        """(channels, rows), each the mean of some rays `across` its channel."""
        (angle, z), (turn, lift, outwards) = self.place(view), self.spots[view % len(self.spots)]
        source = _on_circle(595 + outwards, angle + turn, z + lift)
        within = (np.arange(across)[:, None, None] + 0.5) / across - 0.5
        column, row = np.arange(1, self.channels + 1)[:, None] + within, np.arange(1, self.rows + 1)
        fan = angle + (column - self._central[0]) * self.channel_pitch / 1085.6
        sides = (
            1085.6 * np.sin(fan),
            -1085.6 * np.cos(fan),
            (self._central[1] - row) * self.row_pitch,
        )
        cells = _on_circle(595, angle, z) + np.stack(np.broadcast_arrays(*sides), -1)
        return chords(body, source, cells).mean(0)

    def write(
        self, folder: Path, view: int, y: np.ndarray, photons: np.ndarray | None = None
    ) -> None:
        (angle, z), spot = self.place(view), self.spots[view % len(self.spots)]
        flies = np.ptp(self.spots, axis=0) > 0
        tags = {
            0x00080016: b"1.2.840.10008.5.1.4.1.1.2",
            0x00080018: b"2.25.%d" % (view + 1),
            0x00080060: b"CT",
            0x00080070: b"SIEMENS",
            0x00100020: b"PHANTOM",
            0x0020000E: b"2.25.7",
            0x00200011: b"1",
            0x00200013: b"%d" % (view + 1),
            0x00280004: b"MONOCHROME2",
            0x00281052: b"%g" % _INTERCEPT,
            0x00281053: b"%g" % _SLOPE,
            0x7029100B: b"CYLINDRICAL",
            0x70311033: struct.pack("<2f", *self._central),
            0x7033100E: b"FFS" + (b"XY" * int(flies[0]) + b"Z" * int(flies[1]) or b"NONE"),
            0x70331065: None if photons is None else photons.astype("<f4").tobytes(),
            0x70371009: b"HELICAL" if self.feed else b"AXIAL",
            0x7037100A: b"FANBEAM",
            0x70411001: b"0.0192",
            0x7FE00010: ((y - _INTERCEPT) / _SLOPE).round().clip(0, 65535).astype("<u2").tobytes(),
        }
        wholes = {0x00280002: 1, 0x00280010: self.channels, 0x00280011: self.rows, 0x00280100: 16}
        wholes |= {0x00280101: 16, 0x00280102: 15, 0x00280103: 0, 0x70291010: self.rows}
        wholes |= {0x70291011: self.channels, 0x70331013: self.per_turn, 0x70331063: 1}
        reals = {0x70291002: self.channel_pitch, 0x70291006: self.row_pitch, 0x70311002: z}
        reals |= {0x70311001: angle % (2 * np.pi), 0x70311003: 595, 0x70311031: 1085.6}
        reals |= dict(zip(range(0x7033100B, 0x7033100E), spot, strict=True))
        tags |= {tag: struct.pack("<H", value) for tag, value in wholes.items()}
        tags |= {tag: struct.pack("<f", value) for tag, value in reals.items()}
        tags |= dict.fromkeys(range(0x70391003, 0x7039100A), b"YES")
        tags |= {group << 16 | 0x10: b"CT" for group in (0x7029, 0x7031, 0x7033, 0x7037, 0x7039)}
        (folder / f"{view + 1:06}.dcm").write_bytes(_encoded(tags | dict(self.changes)))

    @property
    def _central(self) -> tuple[float, float]:
        return (self.channels + 1) / 2 + 1.125, (self.rows + 1) / 2 + self.row_offset


def _on_circle(radius: float, angle: float, z: float) -> np.ndarray:
    return np.array([-radius * np.sin(angle), radius * np.cos(angle), z])


def _encoded(tags: Mapping[int, bytes | None]) -> bytes:
    """Implicit VR, little endian."""
    parts = [
        bytes(128),
        b"DICM",
        struct.pack("<HH2sH18s", 2, 0x10, b"UI", 18, b"1.2.840.10008.1.2"),
    ]
    for tag, value in sorted(tags.items()):
        if value is not None:
            value += (b"\0" if value[:2] in (b"1.", b"2.") else b" ") * (len(value) % 2)
            parts += [struct.pack("<HHI", tag >> 16, tag & 0xFFFF, len(value)), value]
    return b"".join(parts)
