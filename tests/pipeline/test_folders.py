"""An output folder belongs to one run: locking, resuming and overwriting."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from support import HEAD, HEAD_SCAN, SMALL, head_sinograms

import torchct as ct
from torchct.pipeline.output import fingerprint
from torchct.pipeline.solve.route import Route

pytestmark = pytest.mark.slow

FIXED = "method.beta=10", "noise.f=1e-4", "read.axes=[slices,views,channels]"
RUN = "input=y.npy", *HEAD, *FIXED, "output=out"

# Waits in its second chunk, for as long as a file named "hold" is there.
HOLDING = """
import pathlib, time, torch
class Scaled(torch.nn.Module):
    def __init__(self, by):
        super().__init__()
        self.by = by
    def forward(self, y):
        while len(y) < 16 and pathlib.Path("hold").exists():
            time.sleep(0.01)
        return self.by * y
"""


@pytest.fixture(autouse=True)
def y(command):
    np.save("y.npy", y := head_sinograms(20))
    return y


def names(folder="out"):
    found = (path for path in Path(folder).rglob("*") if path.name != ".torchct.lock")
    return {path.relative_to(folder).as_posix() for path in found}


@pytest.fixture
def stopped(command, monkeypatch):
    """Run a command up to its second chunk. Returns the chunks that are started afterwards."""
    work, started = Route.__call__, []

    def run(*arguments):
        def interrupted(self, slices):
            started.append(slices.start)
            if started == [0, 16]:
                raise KeyboardInterrupt
            return work(self, slices)

        monkeypatch.setattr(Route, "__call__", interrupted)
        assert command(*arguments)[0] == 130
        started[:] = [None]
        return started

    return run


@pytest.mark.slow
def test_of_two_processes_one_gets_the_folder_and_a_killed_one_frees_it(y):
    Path("method").mkdir()
    Path("method/scaled.yaml").write_text("_target_: holding.Scaled\nby: 1\n")
    Path("holding.py").write_text(HOLDING)
    Path("hold").touch()

    def start(by):
        keys = "input=y.npy", *HEAD, FIXED[-1], "output=out", "overwrite=true", "method=scaled"
        line = [sys.executable, "-m", "torchct", "--config-dir=.", *keys, f"method.by={by}"]
        return subprocess.Popen(line, stderr=subprocess.PIPE, text=True)

    racers, deadline = {by: start(by) for by in (1, 2)}, time.time() + 200
    try:
        while time.time() < deadline and not (
            any(racer.poll() for racer in racers.values())
            and Path("out/unfinished/state.json").exists()
        ):
            time.sleep(0.05)
        ((by, winner),) = ((by, racer) for by, racer in racers.items() if racer.poll() is None)
        assert "Another run is writing" in racers[3 - by].communicate()[1]
        with pytest.raises(ValueError, match="Another run"):
            ct.reconstruct(y, HEAD_SCAN).save("out", overwrite=True)
    finally:
        for racer in racers.values():
            racer.kill()
    winner.communicate()
    Path("hold").unlink()
    with start(by) as again:
        assert "16/20" not in again.communicate()[1] and again.returncode == 0
    assert "resumed after 16 slices" in Path("out/metrics.json").read_text()
    expected = by * ct.reconstruct(y, HEAD_SCAN, method="fbp").image
    torch.testing.assert_close(torch.from_numpy(np.load("out/image.npy")), expected)


@pytest.mark.parametrize("budget", [0, 1 << 28])
@pytest.mark.parametrize("name", ["out/y.npy", "scan.yaml", "angles.txt", "noise.json"])
def test_a_run_does_not_resume_once_a_file_has_changed(command, stopped, monkeypatch, name, budget):
    monkeypatch.setattr(fingerprint, "_READ_WHOLE", budget)
    Path("out").mkdir()
    Path("y.npy").rename("out/y.npy")
    Path("scan.yaml").write_text("angles: angles.txt\nbeam: parallel\nchannel_pitch: 6.00\n")
    np.savetxt("angles.txt", np.arange(60) * 3.0, "%.2f")
    ct.io.save_calibration("noise.json", ct.ExponentialNoise(1e-4))
    keys = "input=out/y.npy", "geometry.file=scan.yaml", "noise.calibration=noise.json"
    stopped(*(run := (*keys, FIXED[0], FIXED[2], "output=out")))
    before, content = Path(name).stat(), bytearray(Path(name).read_bytes())
    content[-3] ^= 1
    Path(name).write_bytes(content)
    os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "other settings or input" in command(*run)[1]


@pytest.mark.parametrize(
    "spoil", [lambda b: b[:-9], lambda b: b[:5000] + b"\1" + b[5001:], lambda b: None]
)
def test_a_damaged_partial_result_is_made_again(command, stopped, spoil):
    assert command(*RUN[:-1], "output=whole")[0] == 0
    started, path = stopped(*RUN), Path("out/unfinished/image.npy")
    spoilt = spoil(path.read_bytes())
    path.write_bytes(spoilt) if spoilt else path.unlink()
    with pytest.warns(UserWarning, match="damaged"):
        assert command(*RUN)[0] == 0 and started[1:] == [0, 16]
    assert Path("out/image.npy").read_bytes() == Path("whole/image.npy").read_bytes()


@pytest.mark.parametrize(
    "spoil", [lambda t: t[:20], lambda t: t.replace('"done": 16', '"done": 18')]
)
def test_a_damaged_record_is_refused(command, stopped, spoil):
    stopped(*RUN)
    Path("out/unfinished/state.json").write_text(
        spoil(Path("out/unfinished/state.json").read_text())
    )
    assert "record is damaged" in command(*RUN)[1] and command(*RUN, "overwrite=true")[0] == 0


@pytest.mark.parametrize("is_listed", [True, False])
def test_overwriting_removes_all_of_ours_and_nothing_else(command, stopped, is_listed):
    assert command(*RUN, "write.formats=[nifti,dicom]", "write.sinogram=true")[0] == 0
    if not is_listed:  # as release 0.1 wrote it
        metrics = json.loads(Path("out/metrics.json").read_text())
        del metrics["files"]
        Path("out/metrics.json").write_text(json.dumps(metrics))
    Path("out/unfinished").mkdir()
    theirs = {"notes.txt", "image.tif", "dicom/notes.txt", "unfinished/draft.txt"}
    for name in theirs:
        Path("out", name).write_text("mine")
    before = names()
    stopped(*RUN, "overwrite=true")
    assert before <= names()  # until the new result is whole
    assert command(*RUN)[0] == 0
    ours = {"image.npy", "metrics.json", "config.yaml", "report.png", "report.html"}
    assert names() == ours | theirs | {"choices.json", "dicom", "unfinished"}


def test_neither_the_input_nor_a_strangers_series_is_ever_replaced(command):
    assert command(*RUN, "write.sinogram=true")[0] == 0
    again = "input=out/sinogram.h5", "output=out", "overwrite=true", "method=fbp"
    assert "replace its input" in command(*again, "write.sinogram=true")[1]
    assert command(*again)[0] == 0 and "sinogram.h5" in names()
    ct.io.write_image("out/dicom", torch.zeros(4, 4), ct.Grid((4, 4)))
    assert "no run of torchct wrote it" in command(*again, "write.formats=dicom")[1]
    assert command(*again)[0] == 0 and "dicom/00001.dcm" in names()


def test_a_shorter_sweep_leaves_no_job_of_the_longer(command):
    assert command("-m", *SMALL, "method.beta=1,2,3,4", "output=out")[0] == 0
    Path("out/3/notes.txt").touch()
    assert command("-m", *SMALL, "method.beta=5,-1", "output=out", "overwrite=true")[0] == 1
    assert names("out/1") == {"job.json"} and names("out/3") == {"notes.txt"}
    assert not Path("out/2").exists() and "image.npy" in names("out/0")


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="It asks Linux what is open.")
def test_nothing_is_deleted_or_renamed_while_it_is_open(command, monkeypatch):
    touched = []

    def guarded(call):
        def checked(*paths, **options):
            links = (os.path.realpath(link) for link in Path("/proc/self/fd").iterdir())
            in_use = {*links, *Path("/proc/self/maps").read_text().split()}
            touched.extend((os.path.realpath(p), os.path.realpath(p) in in_use) for p in paths)
            return call(*paths, **options)

        return checked

    for name in "replace", "rename", "unlink":
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    everything = "write.formats=[nifti,tiff,dicom]", "write.sinogram=true", "overwrite=true"
    assert command(*RUN, *everything)[0] == command(*RUN, *everything)[0] == 0
    settings = {"write": {"sinogram": True}, "overwrite": True}
    result = ct.reconstruct(head_sinograms(), HEAD_SCAN, output="out", **settings)
    result.save("out", formats="dicom", overwrite=True)
    assert len(touched) > 100 and not [path for path, is_open in touched if is_open]


def test_a_run_and_a_sweep_replace_each_other_whole_and_a_failed_sweep_replaces_nothing(command):
    run, sweep = (*SMALL, "output=out"), ("-m", *SMALL, "method.beta=1,2", "output=out")
    assert command(*run)[0] == 0 and "already holds a run" in command(*sweep)[1]
    alone = names()
    assert command(*sweep, "overwrite=true")[0] == 0 and not alone & names()
    table = Path("out/sweep.csv").read_text()
    assert command(*sweep, "overwrite=true", "input=absent.npy")[0] == 1
    assert Path("out/sweep.csv").read_text() == table and "1/image.npy" in names()
    assert "already holds" in command(*run)[1]
    assert command(*run, "overwrite=true")[0] == 0 and names() == alone


def test_a_run_does_not_resume_once_what_its_method_imports_has_changed(
    command, stopped, monkeypatch
):
    Path("own_factor.py").write_text("BY = 1")
    Path("own_method.py").write_text(
        "import own_factor\ndef make(window): return lambda y: y * own_factor.BY"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    run = (
        "input=y.npy",
        *HEAD,
        FIXED[-1],
        "method._target_=own_method.make",
        "~method.beta",
        "output=out",
    )
    stopped(*run)
    Path("own_factor.py").write_text("BY = 2")
    assert "other settings or input" in command(*run)[1]
