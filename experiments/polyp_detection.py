"""The detectability of a submerged 5 mm polyp against dose, in a slab of three slices."""

import torch
from helpers.common import Row, experiment, kept, report
from helpers.detection import as_patches
from helpers.figures import curves, panels
from helpers.low_dose_colon import Scanner, load
from omegaconf import DictConfig
from torch import Tensor

from torchct import colonography as colon
from torchct import evaluation as measure


def at_dose(
    config: DictConfig, scanner: Scanner, slabs: Tensor, channels: Tensor, mas: float
) -> list[Row]:
    """The observer's channels are carried back through FBP, so that no image is needed."""
    ramp, hann = (fbp.T(channels).flatten(1) for fbp in (scanner.ramp, scanner.hann))
    noise, restore, responses = scanner.noise(mas), scanner.restore(mas), []
    for _ in range(config.realisations):
        y = noise.sample(slabs)
        plain, restored = y[:, 1].flatten(1), restore(y, keep=slice(1, 2)).flatten(1)
        responses.append(torch.stack([plain @ ramp.T, plain @ hann.T, restored @ ramp.T]))

    rows, half = [], config.realisations // 2
    for method, both in zip(("ramp", "Hann", "KL-PWLS"), torch.stack(responses, 2), strict=True):
        present, absent, unit = as_patches(*both)
        observer = measure.HotellingObserver(present[:half], absent[:half], unit)
        area = measure.auc(observer(present[half:]), observer(absent[half:]))
        index = measure.detectability(present, absent, unit).item()
        rows.append(
            {
                "mAs": mas,
                "method": method,
                "index": index,
                "AUC": area.value,
                "from": area.low,
                "to": area.high,
            }
        )
    return rows


@experiment("polyp_detection")
def main(config: DictConfig) -> None:
    volume, grid, spacing = load(config)
    lumen, scanner = colon.find_lumen(volume, spacing), Scanner(config, grid)
    polyp = colon.Polyp.on_the_floor(volume, lumen, spacing)
    z, row, column = (round(at / step) for at, step in zip(polyp.center, spacing, strict=True))
    z = min(max(z, 1), len(volume) - 2)
    classes = colon.add_polyp(volume, spacing, polyp), volume
    slabs = scanner.project(
        torch.stack([colon.add_fluid(v, spacing, lumen)[z - 1 : z + 2] for v in classes])
    )

    channels = torch.zeros(4, *grid.shape)
    templates = measure.laguerre_gauss_channels(
        25, 1.5 * polyp.diameter / grid.spacing, len(channels)
    )
    channels[:, row - 12 : row + 13, column - 12 : column + 13] = templates
    rows = [
        r
        for mas in config.mas
        for r in kept(config, f"{mas}", at_dose, config, scanner, slabs, channels, mas)
    ]
    figure, (axes,) = panels(1)
    curves(axes, rows, "mAs", "index", xscale="log", yscale="log")
    report(config, {"A submerged polyp": rows}, figure)


if __name__ == "__main__":
    main()
