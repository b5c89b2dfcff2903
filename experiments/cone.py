"""Cones and helices: speed, memory and accuracy, beside RTK and mbirtorch in the same run."""

import math
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from helpers.cases import BODY, HU, cone_geometry
from helpers.common import Row, experiment, report, seconds, timed
from helpers.figures import pictures
from helpers.memory import in_fresh_process
from helpers.peers import Mbirtorch, Rtk
from omegaconf import DictConfig
from torch import Tensor

import torchct as ct
from torchct.evaluation import tissue_rmse
from torchct.phantoms import Ellipsoid, VolumePhantom

_SHOWN: dict[str, Tensor] = {}


@cache
def exact(size: int) -> tuple[Tensor, Tensor]:
    scan, grid = cone_geometry(size)
    return BODY.volume(grid, oversample=2), BODY.projections(scan, subsamples=2)


def difference(value: Tensor, expected: Tensor) -> float:
    """In per cent."""
    return 100 * ((value - expected).double().norm() / expected.double().norm()).item()


def operators(size: int) -> dict[str, Any]:
    A, fdk = ct.Projector(*cone_geometry(size)), ct.FBP(*cone_geometry(size))
    return {"forward": A, "back": A.T, "fdk": fdk}


def run_once(name: str, size: int, threads: int) -> float:
    """Returns the MB of the data and the volume."""
    torch.set_num_threads(threads)
    scan, grid = cone_geometry(size)
    given = torch.ones(grid.shape if name == "forward" else scan.shape)
    return (given.nbytes + operators(size)[name](given).nbytes) / 2**20


def beside_rtk(config: DictConfig) -> list[Row]:
    (x, y), (scan, grid), rows = exact(config.size), cone_geometry(config.size), []
    peer = Rtk(*cone_geometry(8))
    # RTK loads its filters on first use.
    peer.fdk(peer.forward(peer.back(torch.ones(cone_geometry(8)[0].shape))))
    across, up, z = grid.coordinates()
    in_every_view = (across.hypot(up) < 125) & (z.abs() < 105)
    for name in config.operators:
        ours, given = operators(config.size)[name], x if name == "forward" else y
        theirs, taken = timed(getattr(Rtk(scan, grid), name), given)
        own, result = seconds(partial(ours, given), config.repeats), ours(given)
        held, peak = in_fresh_process(run_once, name, config.size, config.threads)
        where = ... if name == "forward" else in_every_view
        row = {"work": name, "seconds": own, "RTK": taken, "times faster": taken / own}
        row |= {
            "memory / arrays": peak / held,
            "from RTK, %": difference(result[where], theirs[where]),
        }
        rows.append(row | ({"from exact, %": difference(result, y)} if name == "forward" else {}))
    return rows


def beside_mbirtorch(config: DictConfig) -> list[Row]:
    """Time warm runs of the operators on exact data, and of reconstructions of noisy data."""
    (x, p), (scan, grid) = exact(config.mbir_size), cone_geometry(config.mbir_size)
    y = ct.ExponentialNoise(1 / config.photons).sample(p, torch.Generator().manual_seed(0))
    peer, rows = Mbirtorch(scan, grid), []
    for name, ours in operators(config.mbir_size).items():
        given, theirs = x if name == "forward" else p, getattr(peer, name)
        for library, work in ("torchct", ours), ("mbirtorch", theirs):
            row: Row = {"work": name, "by": library}
            row |= {"seconds": seconds(partial(work, given), config.repeats)}
            if name == "forward":
                row["from exact, %"] = difference(work(x), p)
            elif name == "fdk":
                row["RMSE, HU"] = tissue_rmse(work(p), x)
            rows.append(row)

    def solved(name: str, library: str, work: Callable[[], Tensor]) -> Row:
        image, taken = timed(work)
        return {"work": name, "by": library, "seconds": taken, "RMSE, HU": tissue_rmse(image, x)}

    defaults: dict[str, Callable[[], Tensor]] = {
        "torchct": lambda: ct.reconstruct(y, scan, grid).image,
        "mbirtorch": partial(peer.reconstruct, y, "transmission_root", peer.default_sharpness),
    }
    for library, work in defaults.items():
        work()
        rows.append(solved("default", library, work))
    for weights, sharpness in config.mbir_settings:
        work = partial(peer.reconstruct, y, weights, sharpness)
        rows.append(solved(f"{weights}, sharpness {sharpness:g}", "mbirtorch", work))
    return rows


def low_dose(config: DictConfig) -> list[Row]:
    (x, p), (scan, grid) = exact(config.size), cone_geometry(config.size)
    y, error = (
        (noise := ct.ExponentialNoise(1 / config.photons)).sample(p),
        partial(tissue_rmse, reference=x),
    )
    hann = min((ct.FBP(scan, grid, "hann", cutoff)(y) for cutoff in config.cutoffs), key=error)
    penalty, solver = ct.Hyperbola(20 * HU, 26), ct.ConjugateGradient(accuracy=0.5)
    method = ct.ImagePWLS(ct.Projector(scan, grid), noise, config.beta, penalty, solver)
    image, taken = timed(method, y)
    for name, volume in ("the best Hann FDK", hann), ("PWLS", image):
        _SHOWN[name] = volume[:, config.size // 2].flip(0).clone()
    ratio = error(image) / error(hann)
    return [{"Hann, HU": error(hann), "PWLS, HU": error(image), "ratio": ratio, "seconds": taken}]


def helix(config: DictConfig) -> list[Row]:
    """Resolution is the width of a faint disc's response, which is thin along z."""
    size = config.helix_size
    scan = ct.HelicalBeam(12 * size, 2 * size, size, 448 / size, 8, 1.8, 570.0, 1040.0, 8.0)
    grid = ct.VolumeGrid((49, size, size), 224 / size, 0.5)
    z, noise = grid.slice_positions(), ct.ExponentialNoise(1 / config.photons)
    water = VolumePhantom([Ellipsoid(1000 * HU, (0, 0, 0), (100, 80, 1e5))])
    disc = Ellipsoid(20 * HU, (40, 0, 0), (20, 20, 0.1))
    y, extra = noise.sample(water.projections(scan)), VolumePhantom([disc]).projections(scan, 4)
    region = ct.evaluation.disc(grid.plane(), (40, 0), 10)
    methods: dict[str, Any] = {
        f"wedge, {window}": ct.WedgeFBP(scan, grid.plane(), z, window)
        for window in ("ramp", "hann")
    }
    for beta in config.helix_betas:
        along_z = ct.Quadratic({(1, 0, 0): 1.0, (0, 1, 0): 1.0, (0, 0, 1): 1.0})
        solve = ct.ImagePWLS(ct.Projector(scan, grid), noise, beta, along_z)
        methods[f"PWLS, beta {beta:g}"] = partial(solve, weights=noise.weights(y, wrap=False))
    rows = []
    for name, method in methods.items():
        profile = method(extra)[:, region].mean(1)
        width = (profile.sum() / profile.max()).item() * grid.slice_spacing
        deviation = method(y)[:, region].std().item() / HU
        rows.append({"method": name, "width in z, mm": width, "noise, HU": deviation})
    return rows


def from_file(folder: Path, size: int, views: int, threads: int) -> float:
    torch.set_num_threads(threads)
    run = partial(ct.reconstruct, method="fbp", output=folder / "out", correct=False)
    return timed(run, folder / "y.npy", *cone_geometry(size, views))[1]


def large(config: DictConfig) -> list[Row]:
    """The pipeline's FDK from a file to a file, of a ball, whose views are all alike."""
    rows, ball = [], VolumePhantom([Ellipsoid(ct.WATER, (0, 0, 0), (100, 100, 100))])
    for size, views in config.large:
        with tempfile.TemporaryDirectory() as folder:
            view = ball.projections(cone_geometry(size, 1)[0]).numpy()
            np.save(Path(folder, "y.npy"), np.broadcast_to(view, (size, views, size)))
            taken, peak = in_fresh_process(from_file, Path(folder), size, views, config.threads)
            middle = np.load(Path(folder, "out/image.npy"), mmap_mode="r")[(size // 2,) * 3]
        row = {"side": size, "views": views, "seconds": taken, "MB": peak, "HU": middle / HU - 1000}
        rows.append(row | {"ns a voxel and view": 1e9 * taken / (math.pow(size, 3) * views)})
    return rows


_PARTS = {
    "rtk": beside_rtk,
    "mbirtorch": beside_mbirtorch,
    "pwls": low_dose,
    "helix": helix,
    "large": large,
}


@experiment("cone")
def main(config: DictConfig) -> None:
    torch.set_num_threads(config.threads)
    tables = {part: _PARTS[part](config) for part in config.parts}
    report(config, tables, pictures(_SHOWN) if _SHOWN else None)


if __name__ == "__main__":
    main()
