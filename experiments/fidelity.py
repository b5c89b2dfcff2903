"""What the learned priors do to lesions, edges and noise in a patient, and how long they take."""

import itertools
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from helpers.cases import HU, data_file, finely_projected
from helpers.choices import as_chosen
from helpers.common import Row, experiment, kept, report, timed
from helpers.figures import curves, panels, show
from helpers.scans import Case, patients_slice
from omegaconf import DictConfig
from scipy.ndimage import distance_transform_edt, gaussian_filter
from torch import Tensor
from torch.nn.functional import avg_pool2d

import torchct as ct
from torchct import evaluation
from torchct.phantoms import Ellipse, Phantom

_METHODS: dict[str, Any] = {
    "hyperbola": {"name": "edge_pwls"},
    "convex": {"name": "learned_pwls"},
    "weakly convex": {"name": "learned_pwls", "penalty": {"convex": False}},
}
_DISC, _APART, _PATCH = 10.0, 12.0, 32.0  # mm: a radius; between inserts; a side


class Inserts:
    """Places in soft tissue, with the most room first: two discs, and then the lesions."""

    def __init__(self, config: DictConfig, case: Case) -> None:
        grid, smooth = case.grid, gaussian_filter(case.reference.numpy() / HU - 1000, 2)
        self.soft = torch.from_numpy((smooth > -20) & (smooth < 120))
        room = torch.from_numpy(distance_transform_edt(self.soft.numpy(), grid.spacing))
        kinds = [(2 * _DISC, hu) for hu in config.disc_contrasts]
        kinds += [*itertools.product(config.diameters, config.contrasts)] * config.copies
        self.shapes, (x, y) = list[Ellipse](), grid.coordinates()
        for diameter, hu in kinds:
            centre = x.flatten()[room.argmax()].item(), y.flatten()[room.argmax()].item()
            self.shapes.append(Ellipse(hu * HU, centre, (diameter / 2,) * 2))
            room[evaluation.disc(grid, centre, _APART + diameter)] = 0
        self.discs, self.lesions = self.shapes[:2], self.shapes[2:]
        self.p = Phantom(self.shapes).sinogram(case.scan)


def method_for(name: str, case: Case, noise: ct.ExponentialNoise) -> Callable[[Tensor], Tensor]:
    """With the settings that the command chooses; Hann FBP with the cutoff of least error."""
    if name == "Hann FBP":
        return ct.FBP(case.scan, case.grid, "hann", case.best_cutoff())
    chosen = ct.reconstruct(*case[:3], method=_METHODS[name])
    projector = ct.Projector(case.scan, case.grid)
    return as_chosen(chosen.metrics, projector, noise, convex=name == "convex")


def scanned(config: DictConfig, name: str, case: Case, inserts: Inserts) -> tuple[Tensor, float]:
    """(repeats, without and with the inserts, rows, columns), in the same noise; and the time."""
    noise = ct.ExponentialNoise(1 / config.photons)
    p = finely_projected(case.reference, case.scan, case.grid)[0]
    method, runs = method_for(name, case, noise), []
    for n in range(config.repeats):
        y = noise.sample(p, torch.Generator().manual_seed(n))
        runs += [timed(method, y), timed(method, y + inserts.p)]
    images, seconds = zip(*runs, strict=True)
    return torch.stack(images).unflatten(0, (-1, 2)), statistics.median(seconds)


def recovered(change: Tensor, grid: ct.Grid, lesions: list[Ellipse]) -> Row:
    """The mean change within each lesion, in % of the truth's."""
    shares: dict[str, list[float]] = {}
    for lesion in lesions:
        truth = Phantom([lesion]).image(grid, 4)
        key = f"{2 * lesion.radii[0]:g} mm, {lesion.attenuation / HU:+.0f} HU"
        shares.setdefault(key, []).append(100 * ((change * truth).sum() / (truth**2).sum()).item())
    return {key: statistics.mean(values) for key, values in shares.items()}


def spectrum(images: Tensor, grid: ct.Grid, discs: list[Ellipse]) -> tuple[Tensor, Tensor]:
    side = 2 * round(_PATCH / grid.spacing / 2)
    patches = (evaluation.patch(images / HU, grid, disc.center, side) for disc in discs)
    power = torch.stack([evaluation.noise_power_spectrum(p, grid.spacing) for p in patches])
    return evaluation.radial_average(power.mean(0), grid.spacing)


@experiment("fidelity")
def main(config: DictConfig) -> None:
    case = patients_slice(data_file(config, config.slice), config.size, config.photons)
    inserts, grid, names = Inserts(config, case), case.grid, ["Hann FBP", *_METHODS]
    contrasts, textures, points = [], [], list[Row]()
    figure, all_axes = panels(len(names) + 3)
    for name, axes in zip(names, all_axes, strict=False):
        images, seconds = kept(config, name, scanned, config, name, case, inserts)
        without, change = images[:, 0], (images[:, 1] - images[:, 0]).mean(0)
        contrasts.append({"method": name} | recovered(change, grid, inserts.lesions))
        row: Row = {"method": name, "RMSE, HU": case.error(without)}
        for disc in inserts.discs:
            mtf = evaluation.disc_mtf(change, grid, disc.center, _DISC, reach=_DISC)
            key = f"MTF at {disc.attenuation / HU:.0f} HU"
            row[f"{key}: half, 1/mm"] = mtf.frequency_at(0.5)
            points += [
                {"method": name, "1/mm": f, key: v}
                for f, v in zip(mtf.frequencies, mtf.values, strict=True)
            ]
        rings, power = spectrum(without, grid, inserts.discs)
        points += [{"method": name, "1/mm": f, "NPS": v} for f, v in zip(rings, power, strict=True)]
        row["noise, HU"] = without.var(0)[inserts.soft].mean().sqrt() / HU
        row["NPS's mean, 1/mm"] = (rings * power).sum() / power.sum()
        side = 2 * round(2.5 / grid.spacing - 0.5) + 1
        blobs = avg_pool2d(without - case.reference, side, 1, side // 2)[:, inserts.soft] / HU
        row["false 5 mm blobs, HU"] = np.percentile(blobs.abs().numpy(), 99.9)
        textures.append(row | {"seconds": seconds})
        show(axes, name, images[0, 1])
    keys = dict.fromkeys(list(point)[-1] for point in points)
    for key, axes in zip(keys, all_axes[len(names) :], strict=True):
        curves(axes, [point for point in points if key in point], "1/mm", key)
    report(config, {"Contrast recovered, %": contrasts, "Edges and noise": textures}, figure)


if __name__ == "__main__":
    main()
