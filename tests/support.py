"""Small geometries and helpers that several test files use."""

import json
import math
from pathlib import Path

import torch

import torchct as ct
from torchct.phantoms import Ellipse, Ellipsoid, Phantom, VolumePhantom

SCANS = {
    "arc": ct.FanBeam(24, 30, 2.1, 60.0, 110.0),
    "flat-offset": ct.FanBeam(20, 31, 2.1, 60.0, 110.0, "flat", offset=0.25),
    "uneven": ct.FanBeam(torch.linspace(0, 1, 19) ** 1.2 * 6.0, 30, 2.1, 60.0, 110.0),
    "parallel": ct.ParallelBeam(16, 33, 0.9),
}
GRIDS = {"square": ct.Grid((18, 18), 1.3), "oblong": ct.Grid((13, 20), 0.7)}
BODY = Phantom(
    [
        Ellipse(0.02, (3, -2), (50, 39)),
        Ellipse(0.02, (25, 9), (8, 8)),
        Ellipse(-0.014, (-22, -13), (10, 6)),
        Ellipse(0.03, (-6, 23), (4, 4)),
    ]
)
CONE = ct.ConeBeam(96, 36, 64, 4.0, 4.0, 300.0, 600.0, "flat", 0.3, -0.2)
CONE_GRID = ct.VolumeGrid((32, 64, 64), 2.0)
EGG = VolumePhantom(
    [
        Ellipsoid(0.02, (3, -2, 0), (50, 39, 30)),
        Ellipsoid(0.02, (25, 9, 6), (8, 8, 8)),
        Ellipsoid(-0.014, (-22, -13, -8), (10, 6, 9)),
    ]
)
TINY_SCAN = ct.FanBeam(8, 9, 2.3, 30.0, 55.0)
TINY_GRID = ct.Grid((5, 6), 1.4)
# Command-line overrides for a run that takes no time.
SMALL = "grid.shape=48", "geometry.angles=60", "geometry.channels=74", "geometry.channel_pitch=12"

# A parallel scan of a head, and the overrides that describe it.
HEAD_SCAN = ct.ParallelBeam(60, 48, 6.0)
HEAD = "geometry=parallel", "geometry.channel_pitch=6"


def head_sinograms(*leading):
    p = ct.phantoms.shepp_logan().sinogram(HEAD_SCAN).expand(*leading, -1, -1)
    return ct.ExponentialNoise(1e-4).sample(p, torch.Generator().manual_seed(0))


def rand(*shape, dtype=torch.float64):
    return torch.rand(shape, dtype=dtype)


def relative_error(value, expected):
    value, expected = torch.as_tensor(value).double(), torch.as_tensor(expected).double()
    return ((value - expected).norm() / expected.norm()).item()


def matrix_of(operator, shape):
    n = math.prod(shape)
    return operator(torch.eye(n, dtype=torch.float64).view(n, *shape)).flatten(1).T


def disc(radius, center=(0.0, 0.0), attenuation=0.02):
    return Phantom([Ellipse(attenuation, center, (radius, radius))])


def within(grid, radius, center=(0.0, 0.0)):
    x, y = grid.coordinates()
    return (x - center[0]) ** 2 + (y - center[1]) ** 2 < radius**2


def says(result, words):
    return any(words in finding.text for finding in result.findings)


def as_stated(result):
    """Return the arguments that repeat an automatic solve."""
    chosen, keys = result.metrics, ("model_error", "nonnegative_beyond", "support_radius")
    method = {"name": result.method, **{key: chosen.get(key) for key in keys}}
    method |= {
        "penalty": {"delta": chosen["delta"]},
        "solver": {"stop_after": chosen["stop_after"]},
    }
    return {"method": method, "beta": result.beta}


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())
