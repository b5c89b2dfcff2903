"""What can go wrong around a run: its files, its cache, and its terminal."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import BODY, relative_error, says

import torchct as ct

SCAN, GRID = ct.ParallelBeam(90, 128), ct.Grid((64, 64), 2.0)
Y, PARALLEL = BODY.sinogram(SCAN), ("geometry=parallel", "geometry.channel_pitch=1")


@pytest.mark.parametrize("frame", [0, 40, 89])
@pytest.mark.parametrize(("left", "words"), [(b"", "empty"), (b"\0" * 99, "damaged")])
def test_a_frame_that_cannot_be_read_is_an_error_anywhere(tmp_path, frame, left, words):
    for n, view in enumerate(Y.numpy()):
        tifffile.imwrite(tmp_path / f"p_{n:04}.tif", np.tile(view, (2, 1)))
    (tmp_path / f"p_{frame:04}.tif").write_bytes(left)
    with pytest.raises(ValueError, match=rf"p_{frame:04}\.tif is {words}"):
        ct.reconstruct(tmp_path, SCAN, read={"axes": ["views", "slices", "channels"]})


def test_an_input_that_changes_during_the_run_is_noticed(tmp_path, monkeypatch):
    np.save(path := tmp_path / "y.npy", Y.expand(3, -1, -1))
    monkeypatch.setattr(
        "torchct.pipeline.run.announce", lambda *_, **__: np.save(path, Y.expand(3, -1, -1) / 2)
    )
    with pytest.raises(ValueError, match=r"y\.npy changed during the run"):
        ct.reconstruct(path, SCAN, method="kl_pwls", output=tmp_path / "out")
    assert not (tmp_path / "out" / "image.npy").exists()


@pytest.mark.slow
def test_a_damaged_cache_of_kernels_costs_only_time(tmp_path):
    code = "import torch, torchct as ct; print(ct.FBP(ct.ParallelBeam(8, 8), ct.Grid((8, 8)))"
    line = [sys.executable, "-c", code + "(torch.ones(8, 8)).sum())"]
    keys = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
    expected = subprocess.check_output(line, **keys)
    for pattern in "*.nbc", "*.nbi":
        files = list(tmp_path.rglob(pattern))
        assert files
        for file in files:
            held = bytearray(file.read_bytes())
            held[len(held) // 3 : len(held) // 3 + 64] = bytes(64)
            file.write_bytes(held)
        assert subprocess.check_output(line, **keys) == expected


def test_a_saved_config_takes_threads(command):
    np.save("y.npy", Y)
    assert command("input=y.npy", *PARALLEL, "method=fbp", "output=a")[0] == 0
    assert command("--config-path", "a", "output=b", "threads=1")[0] == 0
    assert np.array_equal(np.load("a/image.npy"), np.load("b/image.npy"))


def test_control_characters_from_a_file_do_not_reach_the_terminal(command):
    Path("scan").mkdir()
    for name in "\x1b]0;title\x07.xtekct", "b.xtekct":
        Path("scan", name).write_text("[XTekCT]\n")
    status, said = command("input=scan")
    assert status and "\x1b" not in said and "\x07" not in said and r"\x1b]0;title" in said


@pytest.mark.parametrize("method", ["auto", "kl_pwls", "edge_pwls"])
def test_data_without_noise_need_no_noise_model(method):
    y = ct.phantoms.Phantom([ct.phantoms.Ellipse(0.02, (0, 0), (40, 40))]).sinogram(SCAN)
    result = ct.reconstruct(y, SCAN, GRID, method=method)
    assert says(result, "no noise") and relative_error(result.image, ct.FBP(SCAN, GRID)(y)) < 0.1
