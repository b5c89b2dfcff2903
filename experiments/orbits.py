"""Scans given view by view: their accuracy and speed, and alignment from the data."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from helpers.cases import cone_geometry, data_file
from helpers.common import Row, experiment, kept, report, seconds, timed
from helpers.figures import pictures
from helpers.orbits import egg, orbits, visible
from omegaconf import DictConfig
from scipy import ndimage
from torch import Tensor

import torchct as ct
from torchct.geometry.vector import shifted
from torchct.pipeline.result import Result

_BONES = {"source_to_center": 150, "source_to_detector": 364, "arc_degrees": 240}
_BONES_CELLS = {"beam": "cone", "channel_pitch": 0.747, "row_pitch": 0.747}
_SHOWN: dict[str, Tensor] = {}


def apart(value: Tensor, expected: Tensor) -> float:
    return ((value - expected).norm() / expected.norm()).item()


def exact(config: DictConfig) -> list[Row]:
    """Each cell is the mean of four exact rays."""
    cone, grid = cone_geometry(config.size, views=40)
    x, rows = (body := egg(256)).volume(grid, oversample=2), []
    for name, scan in orbits(cone).items():
        A, y = ct.Projector(scan, grid), torch.rand(scan.shape, dtype=torch.float64)
        dot = (A(x.double()) * y).sum() / (x * A.T(y)).sum() - 1
        error = 100 * apart(A(x), body.projections(scan, subsamples=2))
        rows.append({"orbit": name, "error, %": error, "dot test": dot.abs().item()})
    return rows


def pair(A: ct.Projector, x: Tensor) -> Tensor:
    return A.T(A(x))


def speed(config: DictConfig) -> list[Row]:
    """Each gradient is to a new geometry, so it includes working out its plans."""
    cone, grid = cone_geometry(config.size)
    x, y, rows = torch.rand(grid.shape), torch.rand(cone.shape), []

    def gradient(scan: ct.VectorBeam) -> None:
        motion = (torch.rand(2, len(cone.angles), 3) / 1e4).requires_grad_()
        (ct.Projector(scan.moved(*motion), grid)(x) - y).square().sum().backward()

    for name, scan in orbits(cone).items():
        circle, own = (
            seconds(partial(pair, ct.Projector(s, grid), x), config.repeats) for s in (cone, scan)
        )
        descent = seconds(partial(gradient, scan), config.repeats) / own
        rows.append({"orbit": name, "circle, s": circle, "pair": own / circle, "gradient": descent})
    return rows


def rtk(config: DictConfig) -> list[Row]:
    """RTK projects a volume and writes the views, which we then read with its geometry."""
    import itk

    kind, grid = itk.Image[itk.F, 3], ct.VolumeGrid((128,) * 3, 2.0)
    x, rows = egg(256).volume(grid, oversample=2), []
    volume = itk.image_from_array(x.transpose(0, 1).contiguous().numpy())
    volume.SetSpacing([2.0] * 3)
    volume.SetOrigin([-127.0] * 3)
    with tempfile.TemporaryDirectory() as folder:
        paths = {"an Elekta gantry": data_file(config, "headers/geometry_elekta.xml")}
        for name, far in ("all parameters at random", 1500), ("the same, with parallel rays", 0):
            orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
            for n, extras in enumerate((15 * torch.randn(30, 6)).tolist()):
                orbit.AddProjection(1000, far, 12 * n, *extras)
            paths[name] = Path(folder) / f"{far}.xml"
            itk.RTK.write_geometry(orbit, str(paths[name]))
        for name, path in paths.items():
            orbit = itk.RTK.read_geometry(str(path))
            views = itk.image_from_array(np.zeros((len(orbit.GetGantryAngles()), 128, 128), "f4"))
            views.SetSpacing([3.2, 3.2, 1])
            views.SetOrigin([-203.2, -203.2, 0])
            step = itk.RTK.JosephForwardProjectionImageFilter[kind, kind].New(Geometry=orbit)
            step.SetInput(0, views)
            step.SetInput(1, volume)
            itk.imwrite(step.GetOutput(), str(file := Path(folder) / "views.mha"))
            read = ct.io.read(path, projections=str(file))
            assert read.scan is not None
            error = apart(ct.Projector(read.scan, grid)(x), read.values())
            rows.append({"geometry": name, "difference, %": 100 * error})
    return rows


def shifts_in(result: Result) -> Tensor:
    found = result.metrics["alignment"]
    return torch.tensor([found["channel_shifts"], found["row_shifts"]], dtype=torch.float64).T


def recovered(run: Any, steady: Any, shaken: Any, true: Tensor, truth: Tensor | None) -> Row:
    """The time is what the key adds to the run. Without a truth, the steady image stands in."""
    plain, still = run(steady), run(steady, align=True)
    (blurred, base), (aligned, longer) = timed(run, shaken), timed(partial(run, align=True), shaken)
    A, circle = ct.Projector(plain.scan, plain.grid), plain.scan.vectors()
    error = visible(shifts_in(aligned) - true, circle).square().mean().sqrt().item()
    row: Row = {
        "steady scan left": not still.metrics["alignment"]["tilt"] and not shifts_in(still).any()
    }
    row |= {
        "error, cells": error,
        "pairs": (longer - base) / seconds(partial(pair, A, plain.image), 2),
    }
    scale = 1.0 if truth is None else apart(plain.image, truth)
    for name, result in (("steady", plain), ("shaken", blurred), ("aligned", aligned)):
        _SHOWN.setdefault(name, result.image[len(result.image) // 2])
    for name, result in ("shaken", blurred), ("aligned", aligned):
        row[name] = apart(result.image, plain.image if truth is None else truth) / scale
    return row


def alignment(config: DictConfig) -> list[Row]:
    """The last two columns are Hann FDK's RMSE over the steady scan's."""
    cone, grid = cone_geometry(config.aligned_size, config.aligned_views)
    short, noise, rows = (
        replace(cone, angles=cone.angles * 0.6),
        ct.ExponentialNoise(1 / config.photons),
        [],
    )

    def run(scan: ct.ConeBeam, y: Tensor, **geometry: Any) -> Result:
        return ct.reconstruct(
            y, scan, grid, method="fbp", fbp={"window": "hann"}, geometry=geometry
        )

    cases = (
        ("an egg", cone, 0.33),
        ("a long body", cone, 5),
        ("an egg over 216 degrees", short, 0.33),
    )
    for name, scan, height in cases:
        body, circle = egg(256, height), scan.vectors()
        true = visible(torch.randn(len(scan.angles), 2, dtype=torch.float64), circle)
        data = (noise.sample(body.projections(s, 2)) for s in (circle, shifted(circle, true)))
        truth = body.volume(grid, oversample=2)
        rows.append(
            {"scan": name} | recovered(partial(run, scan), next(data), next(data), true, truth)
        )
    return rows


def bones(config: DictConfig) -> list[Row]:
    """The frames are shifted by splines. The last two columns are differences from the original."""
    frames = tifffile.imread(data_file(config, "cones/bones.tif")).astype(np.float32)
    read = {"kind": "counts", "axes": ["views", "slices", "channels"]}

    def run(counts: np.ndarray, **geometry: Any) -> Any:
        settings: Row = {"geometry": _BONES | _BONES_CELLS | geometry, "fbp": {"window": "hann"}}
        return ct.reconstruct(counts, method="fbp", read=read, **settings)

    true = visible(torch.randn(len(frames), 2, dtype=torch.float64), run(frames).scan.vectors())
    moves = zip(frames, true.flip(1).neg().tolist(), strict=True)
    shaken = np.stack([ndimage.shift(frame, move, mode="nearest") for frame, move in moves])
    return [{"scan": "bones"} | recovered(run, frames, shaken, true, None)]


@experiment("orbits")
def main(config: DictConfig) -> None:
    parts = {part.__name__: part for part in (exact, speed, rtk, alignment, bones)}
    tables = {name: kept(config, name, parts[name], config) for name in config.parts}
    report(config, tables, pictures(_SHOWN, (-600, 400)) if _SHOWN else None)


if __name__ == "__main__":
    main()
