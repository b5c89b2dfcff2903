"""Stacks of slices through the command."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from support import SMALL, disc, relative_error

import torchct as ct
from torchct.pipeline import orbit
from torchct.pipeline.solve.route import Route

GRID = ct.Grid((48, 48), 6.0)
RUN = "input=body.nii", "method=slice_kl_pwls", "method.beta=100", *SMALL


@pytest.fixture(autouse=True)
def body(command):
    volume = torch.stack([disc(60.0 + 5 * n, (3.0 * n, 0.0)).image(GRID) for n in range(7)])
    ct.io.write_image("body.nii", volume, GRID, ct.io.Placement.centred(GRID, 2.5, -100.0))


def test_chunks_ranges_and_a_resumed_run_all_equal_the_whole(command, monkeypatch):
    assert command(*RUN, "output=whole")[0] == 0
    whole, calls, work = np.load("whole/image.npy"), [], Route.__call__

    def interrupted(self, slices):
        calls.append(slices.start)
        if calls == [0, 2, 4]:
            raise KeyboardInterrupt
        return work(self, slices)

    monkeypatch.setattr(orbit, "_MOST_SLICES_AT_ONCE", 2)
    monkeypatch.setattr(Route, "__call__", interrupted)
    status, text = command(*RUN, "output=parts")
    assert status != 0 and "resume" in text and not Path("parts/image.npy").exists()
    assert "unfinished run" in command(*RUN, "output=parts", "seed=1")[1]
    assert command(*RUN, "output=parts")[0] == 0 and calls[3:5] == [4, 6]
    assert relative_error(np.load("parts/image.npy"), whole) < 1e-5
    scores = [
        json.loads(Path(f, "metrics.json").read_text())["rmse_hu"] for f in ("whole", "parts")
    ]
    assert scores[0] == pytest.approx(scores[1], rel=1e-5) and not Path("parts/unfinished").exists()

    assert command("-m", *RUN, "output=jobs", "slices=0:3,3:")[0] == 0
    assert (
        relative_error(np.concatenate([np.load(f"jobs/{n}/image.npy") for n in (0, 1)]), whole)
        < 1e-5
    )


def test_every_output_reads_back_in_place(command):
    written = "write.formats=[nifti,tiff,dicom]", "write.sinogram=true"
    assert command(*RUN, *written, "slices=2:5", "output=out")[0] == 0
    image = torch.from_numpy(np.load("out/image.npy"))
    for name in "image.nii.gz", "image.tif", "dicom":
        contents = ct.io.read(f"out/{name}")
        assert (contents.values() - ct.to_hounsfield(image)).abs().max() <= 0.501
        assert contents.grid.spacing == pytest.approx(6) and contents.placement.slice_spacing == 2.5
        assert name == "image.tif" or np.allclose(
            contents.placement.affine[:3, 3], [-141, -141, -95]
        )
    assert command("input=out/sinogram.h5", "method=fbp", "output=again")[0] == 0
    assert relative_error(np.load("again/image.npy"), image) < 1e-6


def test_a_penalty_on_volumes_runs_on_a_stack(command):
    assert (
        command("input=body.nii", "method=volume_pwls", "method.beta=1e5", *SMALL, "output=out")[0]
        == 0
    )
    scores = json.loads(Path("out/metrics.json").read_text())
    assert scores["rmse_hu"] < scores["fbp_rmse_hu"]
