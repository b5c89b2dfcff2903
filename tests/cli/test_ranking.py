"""The scores of a simulation, and sweeps that are ranked by them."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from support import HEAD, head_sinograms, metrics

import torchct as ct

SCAN, FINE = ct.ParallelBeam(48, 48, 6.0), ct.Grid((64, 64), 4.0)
IMAGE = {"kind": "image", "units": "attenuation", "spacing": 4.0}
SMALL = "geometry=parallel", "geometry.channel_pitch=12", "geometry.channels=48", "grid.shape=32"
SWEEP = "-m", "method=kl_pwls", "method.beta=1,300,1e6", "output=out"


def table():
    return list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))


def test_a_coarser_grid_is_scored_against_the_images_means():
    image, grid = ct.phantoms.shepp_logan().image(FINE).float(), ct.Grid((32, 24), 8.0)
    result = ct.reconstruct(image, SCAN, grid, read=IMAGE, method="fbp")
    truth = torch.nn.functional.avg_pool2d(image[None], 2)[0, :, 4:-4]
    scores = {"rmse_hu": ct.evaluation.tissue_rmse, "psnr": ct.evaluation.psnr}
    for key, score in (scores | {"ssim": ct.evaluation.ssim}).items():
        assert result.metrics[key] == pytest.approx(float(score(result.image, truth)), rel=1e-4)


def test_a_region_of_a_volume_is_scored_against_its_own_part():
    volume, seen = torch.rand(8, 16, 16), []
    cone, grid = ct.ConeBeam(12, 16, 32, 8, 8, 200, 400), ct.VolumeGrid((2, 4, 4), 8, 8, (8, 16, 8))
    rank = {"by": lambda image, truth: seen.append(truth) or 0}
    ct.reconstruct(volume, cone, grid, read=IMAGE, method="fbp", rank=rank)
    expected = torch.nn.functional.avg_pool3d(volume[None, 4:, :8, 6:14], 2)[0]
    assert torch.allclose(torch.stack(seen), expected, atol=1e-6)


def test_a_sweep_is_ranked_by_its_highest_ssim(command):
    assert command(*SWEEP, *SMALL, "rank.by=ssim")[0] == 0
    best = max(table(), key=lambda row: float(row["ssim"]))
    assert best["best"] and float(best["psnr"]) == metrics(f"out/{best['job']}")["psnr"]


@pytest.mark.slow
@pytest.mark.parametrize(("best", "beta"), [("least", "1000000.0"), ("most", "1")])
def test_a_measured_sweep_is_ranked_by_a_metric_of_ones_own(best, beta, command, monkeypatch):
    np.save("y.npy", head_sinograms())
    Path("my_metric.py").write_text("def rough(image, truth):\n    return image.diff().std()\n")
    monkeypatch.syspath_prepend(Path.cwd())
    given = *SWEEP, "input=y.npy", *HEAD
    assert "no truth" in command(*given, "rank.by=psnr")[1]
    assert "cannot be imported" in command(*given, "rank.by=my_metric.smooth", "overwrite=true")[1]
    assert command(*given, "rank.by=my_metric.rough", f"rank.best={best}", "overwrite=true")[0] == 0
    assert [float(row["beta"]) for row in table() if row["best"]] == [float(beta)]
