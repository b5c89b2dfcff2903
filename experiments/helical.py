"""The helical scan of Forthmann et al., from counts to images, with its time and memory."""

from functools import partial
from typing import Any

import torch
from helpers.cases import HU
from helpers.common import Row, experiment, report, timed
from helpers.figures import pictures
from helpers.memory import in_fresh_process
from omegaconf import DictConfig

import torchct as ct
from torchct.evaluation import disc, roi_noise


def scan_and_reconstruct(config: DictConfig) -> tuple[list[Row], dict[str, Any]]:
    torch.manual_seed(config.seed)
    scan = ct.philips_scanner(config.views)
    phantom = ct.phantoms.thorax()
    detector = ct.philips_detector()
    grid, rows, images = ct.Grid((config.size, config.size), 410 / config.size), [], {}
    wedge, heart = ct.WedgeFBP(scan, grid), disc(grid, (0, 25), 25)

    def step(name: str, work: Any, *arguments: Any) -> Any:
        result, taken = timed(work, *arguments)
        rows.append({"step": name, "seconds": taken})
        return result

    def reconstruct(name: str, work: Any, y: torch.Tensor) -> None:
        volume = step(name, work, y)
        errors = (volume[:, heart].mean(1) - 1.05 * ct.WATER).abs() / HU
        rows[-1] |= {
            "slices": len(volume),
            "heart's worst error, HU": errors.max().item(),
            "noise, HU": roi_noise(volume, heart).mean().item() / HU,
        }
        images[name] = volume[len(volume) // 2].numpy().copy()

    y = step("exact projections", phantom.projections, scan, config.subsamples)
    y = step("counts", partial(ct.stream_views, detector.sample, overlap=0), y)
    y = step("crosstalk restoration", ct.CrosstalkPWLS(detector, config.beta), y)
    y = ct.stream_views(detector.line_integrals, y, overlap=0)
    reconstruct("wedge", wedge, y)
    rebin, fbp = ct.SliceRebinning(scan), ct.FBP(scan.fan(), grid)
    reconstruct("single-slice rebinning and FBP", lambda y: fbp(rebin(y)), y)
    across_rows = ct.SliceKLPWLS(ct.ExponentialNoise(1 / 1.4e5), config.kl_beta, wrap=False)
    y = step("KL-PWLS across rows", ct.stream_views, across_rows, y)
    reconstruct("wedge, after KL-PWLS", wedge, y)
    return rows, images


@experiment("helical")
def main(config: DictConfig) -> None:
    (rows, images), peak = in_fresh_process(scan_and_reconstruct, config)
    figure = pictures({name: torch.from_numpy(image) for name, image in images.items()})
    report(
        config, {f"{config.views} views": rows, "Memory": [{"MB above the imports": peak}]}, figure
    )


if __name__ == "__main__":
    main()
