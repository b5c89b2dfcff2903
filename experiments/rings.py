"""The rings that the default corrections leave in measured scans, beside algotom's filters."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import h5py
import numpy as np
import tifffile
import torch
from helpers.cases import data_file
from helpers.common import Row, experiment, report
from helpers.figures import panels
from omegaconf import DictConfig
from scipy.io import loadmat
from scipy.ndimage import map_coordinates, median_filter

import torchct as ct
from torchct.geometry.volumetric import central_fan
from torchct.pipeline.result import Result

_NEAREST, _WIDEST = 20, 21  # pixels: too few lie nearer the axis, and wider rings are the object
# Half a turn gives half circles.
_ARCS = {"RMS left in eighths of a circle": 8, "RMS left in half circles": 2}
Filter = Callable[[np.ndarray], np.ndarray]


def measured(config: DictConfig) -> Iterator[tuple[str, np.ndarray, Row]]:
    """Yield each scan's line integrals, and what is known of its angles."""
    with h5py.File(data_file(config, "tooth/tooth.h5")) as file:
        z, air, dark = (file[f"exchange/data{part}"][:, 0] for part in ("", "_white", "_dark"))
        angles = np.radians(file["exchange/theta"][:])
    yield "tooth", np.log((air.mean(0) - dark.mean(0)) / (z - dark.mean(0))), {"angles": angles}
    file = loadmat(data_file(config, "rings/dendrites.mat"))
    angles = file["anglesRad"].ravel()
    yield "dendrites", file["sinoRD"].T / 1000, {"angles": angles - angles[0]}
    yield "wood", tifffile.imread(data_file(config, "rings/wood.tif")), {"arc_degrees": 360}
    z = tifffile.imread(data_file(config, "rings/two_turns.tif"))[:, 100:-100]  # The ends are dark.
    yield "two turns", np.log(np.median(z.max(1)) / z), {"arc_degrees": 750.3}


def algotoms_filters() -> dict[str, Filter]:
    """Return each of its removals with its own defaults, and the two chief ones at other sizes."""
    from algotom.prep import removal

    kinds = "sorting", "filtering", "fitting", "normalization", "regularization", "fft"
    filters = {kind: getattr(removal, f"remove_stripe_based_{kind}") for kind in kinds}
    filters["wavelet_fft"] = removal.remove_stripe_based_wavelet_fft
    filters["all"] = removal.remove_all_stripe
    return filters | {
        f"{kind}, size {size}": partial(filters[kind], **{key: size})
        for kind, key in (("sorting", "size"), ("all", "sm_size"))
        for size in (11, 41)
    }


def rings(image: np.ndarray, arcs: int) -> float:
    """Return the RMS of the fine detail that lasts through most of each of so many arcs."""
    middle = (len(image) - 1) / 2
    radii = np.arange(_NEAREST, 0.9 * middle)[:, None]
    turn = (np.arange(1440) + 0.5) * np.pi / 720
    polar = map_coordinates(image, middle + radii * np.array([np.sin(turn), np.cos(turn)])[:, None])
    lasting = np.median(polar.reshape(len(radii), arcs, -1), -1)
    return float(np.sqrt(np.mean((lasting - median_filter(lasting, (_WIDEST, 1))) ** 2)))


def images_of(y: np.ndarray, known: Row, filters: dict[str, Filter]) -> dict[str, np.ndarray]:
    def fbp(y: np.ndarray, correct: bool | str, **geometry: float) -> Result:
        stated = {"beam": "parallel", "channel_pitch": 1.0, **known, **geometry}
        keys: Row = {"method": "fbp", "correct": correct, "read": {"kind": "sinogram"}}
        with warnings.catch_warnings(action="ignore"):
            return ct.reconstruct(torch.tensor(y).float(), geometry=stated, **keys)

    default = fbp(y, "auto")
    data = {"uncorrected": y} | {name: run(y.astype(np.float32)) for name, run in filters.items()}
    offset = float(central_fan(default.scan).offset)
    results = {name: fbp(own, False, offset=offset) for name, own in data.items()}
    return {name: one.image.numpy() for name, one in ({"torchct": default} | results).items()}


@experiment("rings")
def main(config: DictConfig) -> None:
    filters = algotoms_filters() if config.peer else {}
    tables: dict[str, list[Row]] = {}
    figure, all_axes = panels(12, 3)
    for n, (name, y, known) in enumerate(measured(config)):
        images = images_of(y, known, filters)
        left = {
            key: {kind: rings(x, arcs) / before for kind, x in images.items()}
            for key, arcs in _ARCS.items()
            for before in [rings(images["uncorrected"], arcs)]
        }
        for key, shares in left.items():
            best = min(filters, key=shares.__getitem__, default="uncorrected")
            row = {"torchct": shares["torchct"], "algotom": shares[best], "its best filter": best}
            tables.setdefault(key, []).append({"scan": name} | row)
        window = np.percentile(images["torchct"], (1, 99.5))
        for axes, kind in zip(all_axes[3 * n :], ("uncorrected", "torchct", best), strict=False):
            axes.imshow(images[kind], cmap="gray", clim=window)
            axes.set(title=f"{name}: {kind}", xticks=[], yticks=[])
    report(config, tables, figure)


if __name__ == "__main__":
    main()
