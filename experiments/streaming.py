"""Time and memory from files to image.npy, for a cone's TIFF views and a clinical helix."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import torch
from helpers.cases import HU
from helpers.common import Row, experiment, report, timed
from helpers.figures import curves, panels
from helpers.large_scans import WATER, write_cone, write_helix
from helpers.memory import in_fresh_process
from omegaconf import DictConfig, OmegaConf

import torchct as ct
from torchct.evaluation import disc


def cone_run(folder: Path, views: int, side: int, threads: int) -> Row:
    """Time a run and the bare FDK, after a few slices have loaded the kernels."""
    torch.set_num_threads(threads)
    scan = ct.ConeBeam(views, side, side, 512 / side, 512 / side, 768.0, 1536.0)
    read = {"flats": str(folder / "flats.tif"), "kind": "counts"}
    run = partial(ct.reconstruct, folder / "views", scan, method="fbp", read=read)
    run(slices=side // 2)
    with tempfile.TemporaryDirectory() as output:
        result, seconds = timed(partial(run, output=output))
        grid = result.grid
        del result
    bare = timed(ct.FBP(scan, grid), torch.rand(scan.shape))[1]
    return {"seconds": seconds, "bare FDK": bare, "over it": seconds / bare}


def helix_run(folder: Path, settings: dict[str, Any], threads: int) -> Row:
    torch.set_num_threads(threads)
    with tempfile.TemporaryDirectory() as output:
        result, seconds = timed(partial(ct.reconstruct, folder, output=output, **settings))
        water = result.image[:, disc(result.grid, (0, 0), 30)].mean(1)
    row = {"method": result.method, "slices": len(water), "seconds": seconds}
    return row | {"worst error in water, HU": (water - WATER).abs().max().item() / HU}


def cones(config: DictConfig, scans: Path) -> list[Row]:
    rows = []
    for compression in config.compressions:
        if not (folder := scans / f"cone {config.views} {config.side} {compression}").exists():
            write_cone(folder, config.views, config.side, config.photons, compression)
        row, _ = in_fresh_process(
            cone_run, folder, config.views, config.side, config.threads, checkout=config.other
        )
        rows.append({"compression": compression} | row)
    return rows


def helices(config: DictConfig, scans: Path, turns: list[int], given: DictConfig) -> list[Row]:
    rows, settings = [], OmegaConf.to_container(given)
    for count in turns:
        if not (folder := scans / f"helix {count} {config.coarser}").exists():
            write_helix(folder, count, config.coarser)
        row, peak = in_fresh_process(
            helix_run, folder, settings, config.threads, checkout=config.other
        )
        rows.append({"turns": count} | row | {"MB above the imports": peak})
    return rows


@experiment("streaming")
def main(config: DictConfig) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        scans = Path(config.scans or temporary)
        parts = {
            "cone": partial(cones, config, scans),
            "slice": partial(helices, config, scans, config.turns[:1], config.slice),
            "length": partial(helices, config, scans, config.turns, config.length),
        }
        tables = {part: parts[part]() for part in config.parts}
    figure = None
    if "length" in tables:
        figure, both = panels(2)
        for axes, cost in zip(both, ("seconds", "MB above the imports"), strict=True):
            curves(axes, tables["length"], "turns", cost)
    report(config, tables, figure)


if __name__ == "__main__":
    main()
