"""The detectability of a submerged 5 mm polyp against dose, in a slab of three slices."""

import torch
from helpers.common import Row, experiment, kept, report
from helpers.detection import as_patches, resamples, with_interval
from helpers.figures import curves, panels
from helpers.low_dose_colon import METHODS, Scanner, Setting, load
from omegaconf import DictConfig
from torch import Tensor

from torchct import colonography as colon
from torchct import evaluation as measure

_RIVAL, _RESAMPLES = "Hann, three slices", 300


def at_dose(
    config: DictConfig,
    scanner: Scanner,
    slabs: Tensor,
    channels: Tensor,
    mas: float,
    settings: dict[str, Setting],
) -> list[Row]:
    """The observer's channels are carried back through FBP, so that no image is needed."""
    templates = [scanner.fbp(*pair).T(channels).flatten(1).T for pair in settings.items()]
    noise, responses = scanner.noise(mas), []
    for _ in range(config.realisations):
        y = noise.sample(slabs)
        restored = (scanner.restore(*pair, mas, y, slice(1, 2)) for pair in settings.items())
        responses.append(torch.stack([*restored]).flatten(2) @ torch.stack(templates))

    by_method = dict(zip(settings, torch.stack(responses, 2), strict=True))

    def index(method: str, scans: Tensor) -> Tensor:
        return measure.detectability(*as_patches(*by_method[method][:, scans]))

    rows, draws = [], resamples(config.realisations, _RESAMPLES)  # the same for every method
    indices = {m: torch.stack([index(m, scans) for scans in draws]) for m in settings}
    for method, (strength, sides) in settings.items():
        row = {"mAs": mas, "method": method, "beta or cutoff": strength}
        row |= {"next slices' weight": sides, "index": indices[method][0]}
        rows.append(row | with_interval(f"over {_RIVAL}", indices[method] / indices[_RIVAL]))
    return rows


@experiment("polyp_detection")
def main(config: DictConfig) -> None:
    volume, grid, spacing = load(config)
    lumen, scanner = colon.find_lumen(volume, spacing), Scanner(config, grid)
    polyp = colon.Polyp.on_the_floor(volume, lumen, spacing)
    z, row, column = (round(at / step) for at, step in zip(polyp.center, spacing, strict=True))
    z = min(max(z, 1), len(volume) - 2)
    classes = colon.add_polyp(volume, spacing, polyp), volume
    wet = [colon.add_fluid(v, spacing, lumen) for v in classes]
    slabs = scanner.project(torch.stack([v[z - 1 : z + 2] for v in wet]))

    channels = torch.zeros(4, *grid.shape)
    templates = measure.laguerre_gauss_channels(
        25, 1.5 * polyp.diameter / grid.spacing, len(channels)
    )
    channels[:, row - 12 : row + 13, column - 12 : column + 13] = templates
    rows = []
    for mas in config.mas:
        settings = {
            m: kept(config, f"{m}-{mas}", scanner.tuned, m, mas, wet[1], lumen.mask)
            for m in METHODS
        }
        rows += kept(config, f"{mas}", at_dose, config, scanner, slabs, channels, mas, settings)
    figure, (axes,) = panels(1)
    curves(axes, rows, "mAs", "index", xscale="log", yscale="log")
    report(config, {"A submerged polyp": rows}, figure)


if __name__ == "__main__":
    main()
