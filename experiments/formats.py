"""Scanners' files: RTK's as RTK writes them, a flying focal spot, reading and exporting."""

import math
import shutil
import tempfile
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pydicom
import torch
from helpers.cases import HU
from helpers.common import Row, experiment, report, seconds, timed
from helpers.ctpd import SIEMENS_SPOTS, Body, Series
from helpers.figures import pictures
from helpers.memory import in_fresh_process
from omegaconf import DictConfig
from torch import Tensor
from torch.nn.functional import interpolate

import torchct as ct

_BALL = 14.0, 5.0, -9.0  # in RTK's coordinates
# What AddProjection takes after the angle, and a curved detector's radius.
_ORBITS = {
    "offsets": (600, (1.5, -2.0), 0),
    "in-plane angle": (600, (1.5, -2.0, 0, 4.0), 0),
    "source offset": (600, (1.5, 2.0, 0, 0, 0, 3.0), 0),
    "curved detector": (600, (4.0, -2.0), 600),
    "parallel": (0, (1.5, -2.0), 0),
}
_SHOWN: dict[str, Tensor] = {}


def written_by_rtk(folder: Path, far: float, rest: tuple[float, ...], radius: float) -> None:
    """A ball, as RTK projects it."""
    import itk

    rtk, kind = itk.RTK, itk.Image[itk.F, 3]
    orbit = rtk.ThreeDCircularProjectionGeometry.New()
    orbit.SetRadiusCylindricalDetector(radius)
    for n in range(120):
        orbit.AddProjection(400, far, 20 + 3 * n, *rest)
    rtk.write_geometry(orbit, str(folder / "geometry.xml"))
    blank = itk.image_from_array(np.zeros((120, 48, 96), np.float32))
    blank.SetSpacing((1.0, 1.25, 1.0))
    blank.SetOrigin((-47.0, -29.0, 0.0))
    step = rtk.RayEllipsoidIntersectionImageFilter[kind, kind].New(Input=blank, Geometry=orbit)
    step.SetCenter(_BALL)
    step.SetAxis((6, 6, 6))
    step.SetDensity(0.02)
    itk.imwrite(step.GetOutput(), str(folder / "projections.mha"), compression=bool(radius))


def from_rtk(_: DictConfig) -> list[Row]:
    rows = []
    for name, orbit in _ORBITS.items():
        with tempfile.TemporaryDirectory() as folder:
            written_by_rtk(Path(folder), *orbit)
            result = ct.reconstruct(folder, method="fbp", correct=False)
            result.save(Path(folder, "out"), formats="nifti")
            image: Any = nib.load(Path(folder, "out/image.nii.gz"))
            values = (image.get_fdata() + 1000) * HU
        index = np.argwhere(values > 0.01)
        middle = np.average(index, 0, values[values > 0.01])
        found = (image.affine @ [*middle, 1])[:3] * (-1, -1, 1)  # ITK's x and y oppose NIfTI's
        size = (len(index) * abs(np.linalg.det(image.affine)) * 3 / 4 / math.pi) ** (1 / 3)
        row = {"geometry": name, "off by, mm": np.linalg.norm(found - _BALL), "radius, mm": size}
        rows.append(row | {"1/mm": np.median(values[values > 0.01])})
    return rows


def flying_spot(config: DictConfig) -> list[Row]:
    """Wires of 0.3 mm in water."""
    series = Series(config.per_turn * 5 // 2, config.per_turn, 8, feed=-4, spots=SIEMENS_SPOTS)
    wires = [(0.3, (x * 0.6, x * 0.8, series.middle), (0.15, 0.15, 1e4)) for x in config.wires]
    body: Body = [(1000 * HU, (0, 0, series.middle), (150, 150, 1e4)), *wires]
    with tempfile.TemporaryDirectory() as folder:
        for view in range(series.views):
            series.write(Path(folder), view, series.integrals(body, view, config.rays_a_channel))
        contents = ct.io.read(folder)
        y, scan = contents.values(), contents.scan
    assert isinstance(scan, ct.HelicalBeam)
    far = max(config.wires)
    rows, grid = [], ct.Grid((10 * far + 80,) * 2, 0.16)
    for name, helix in ("modelled", scan), ("ignored", replace(scan, spot_shifts=())):
        image = ct.WedgeFBP(helix, grid, [0.0])(y)[0]
        x, up = grid.coordinates()
        waters = ((x - at).hypot(up + far / 2) < far / 8 for at in (-far / 2, 0, far / 2))
        row: Row = {
            "shifts": name,
            "water, HU": max(abs(image[w].mean() / HU - 1000) for w in waters),
        }
        for at in config.wires:
            near = (x - at * 0.6 - 0.01).abs().maximum((up - at * 0.8 - 0.01).abs()) < 3.2
            wire = (image[near] - ct.WATER).view(40, 40)
            fine = interpolate(wire[None, None], scale_factor=8, mode="bicubic")
            area = (fine > fine.max() / 2).sum() * (grid.spacing / 8) ** 2
            row[f"FWHM at {at} mm"] = 2 * (area / math.pi).sqrt()
            row[f"peak at {at} mm, HU"] = wire.max() / HU
            _SHOWN[f"{name}, {at} mm out"] = wire + ct.WATER
        rows.append(row)
    return rows


def bare_loop(folder: Path, decodes: bool) -> None:
    for path in folder.iterdir():
        dataset = pydicom.dcmread(path)
        if decodes:
            dataset.pixel_array  # noqa: B018


def our_loop(folder: Path) -> None:
    contents = ct.io.read(folder)
    for first in range(0, contents.shape[1], 256):
        contents.values(views=slice(first, first + 256))
        contents.noise(slice(first, first + 256))


def reading(config: DictConfig) -> list[Row]:
    """The geometry, and then every view with its photons."""
    rows = []
    for views in config.read_views:
        series = Series(views, rows=32, spots=SIEMENS_SPOTS)
        with tempfile.TemporaryDirectory() as name:
            folder, y = Path(name), np.ones((series.channels, series.rows))
            for view in range(views):
                series.write(folder, view, y, np.full(series.channels, 1e5))
            ours = seconds(lambda: our_loop(folder), config.repeats)  # noqa: B023
            bare, decoded = (timed(bare_loop, folder, decodes)[1] for decodes in (False, True))
            peak = in_fresh_process(our_loop, folder)[1]
        row = {"views": views, "seconds": ours, "over dcmread": ours / bare}
        row |= {"over dcmread and pixel_array": ours / decoded, "peak MB": peak}
        rows.append(row | {"data MB": 4 * views * y.size / 2**20})
    return rows


def exported(folder: Path, name: str, dtype: str | None) -> float:
    image = np.load(folder / "image.npy", mmap_mode="r")
    grid = ct.VolumeGrid(image.shape, 0.01)
    write = partial(ct.io.write_image, units="attenuation", dtype=dtype)
    return timed(write, folder / "out" / name, image, grid)[1]


def export(config: DictConfig) -> list[Row]:
    """A noisy cylinder, from a mapped file as the command exports it."""
    side, rows = config.export_side, []
    x = np.linspace(-1, 1, side, dtype=np.float32)
    disc, noise = np.hypot(x, x[:, None]) < 0.8, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        image = np.lib.format.open_memmap(folder / "image.npy", "w+", np.float32, (side,) * 3)
        for plane in image:
            plane[...] = disc + 0.02 * noise.standard_normal(disc.shape, np.float32)
        files = [*product(("a.tif", "a.nii.gz", "a.zarr"), (None, "uint16")), ("dicom", None)]
        for name, dtype in files:
            time, peak = in_fresh_process(exported, folder, name, dtype)
            size = sum(path.stat().st_size for path in (folder / "out").rglob("*"))
            row = {"file": name, "dtype": dtype or "", "seconds": time, "peak MB": peak}
            rows.append(row | {"GB on disk": size / 1e9})
            shutil.rmtree(folder / "out")
    return rows


_PARTS = {"rtk": from_rtk, "spot": flying_spot, "reading": reading, "export": export}


@experiment("formats")
def main(config: DictConfig) -> None:
    torch.set_num_threads(config.threads)
    tables = {part: _PARTS[part](config) for part in config.parts}
    report(config, tables, pictures(_SHOWN, (-300, 1500), 3) if _SHOWN else None)


if __name__ == "__main__":
    main()
