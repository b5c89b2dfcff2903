import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from support import SMALL, disc, within

import torchct as ct

FLAT = (
    "geometry.channel_pitch=2",
    "geometry.source_to_center=200",
    "geometry.source_to_detector=400",
    "geometry.detector=flat",
    "grid.shape=32",
    "grid.spacing=2",
)


def metrics(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def save_disc(path, scan=None):
    y = disc(20.0, (5.0, 0.0)).sinogram(scan or ct.FanBeam(90, 80, 2.0, 200.0, 400.0, "flat"))
    np.save(path, ct.ExponentialNoise(1e-6).sample(y).numpy())


def disc_value(folder):
    image = np.load(Path(folder) / "image.npy")
    return image[within(ct.Grid((32, 32), 2.0), 15.0, (5.0, 0.0))].mean()


def test_the_default_run_restores_a_phantom(command):
    status, text = command("grid.shape=256")
    (folder,) = Path("outputs").iterdir()
    image = np.load(folder / "image.npy")
    assert status == 0 and str(folder / "report.png") in text
    assert image.shape == (256, 256) and image.dtype == np.float32
    assert metrics(folder)["rmse_hu"] < 0.4 * metrics(folder)["fbp_rmse_hu"]
    assert (folder / "report.png").read_bytes().startswith(b"\x89PNG")
    assert OmegaConf.load(folder / "config.yaml").dose.photons == 5e4


@pytest.mark.parametrize("name", ["a scan, é=1 (${x}).npy", "it's.npy"])
def test_a_sinogram_takes_its_geometry_from_the_config_under_any_path(command, name):
    save_disc(name)
    assert command(f"input={name}", "output=dé jà,vu=1", *FLAT)[0] == 0
    assert disc_value("dé jà,vu=1") == pytest.approx(0.02, rel=0.01)


def test_a_parallel_sinogram_over_a_stated_arc(command):
    save_disc("y.npy", ct.ParallelBeam(torch.arange(90) * torch.pi / 45, 80))
    geometry = "geometry=parallel", "geometry.channel_pitch=1", "geometry.arc_degrees=360"
    assert command("input=y.npy", "output=out", "method=fbp", *geometry, *FLAT[-2:])[0] == 0
    assert disc_value("out") == pytest.approx(0.02, rel=0.01)


def test_a_sweep_keeps_each_job_and_the_same_noise(command):
    status, _ = command("-m", "method.beta=30,-1,300", "output=out", *SMALL)
    first, last = metrics("out/0"), metrics("out/2")
    assert status != 0 and (first["beta"], last["beta"]) == (30, 300)
    with Path("out/sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    best = "0" if first["rmse_hu"] < last["rmse_hu"] else "2"
    assert [row["job"] for row in rows if row["best"]] == [best] and "beta" in rows[1]["error"]
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "overwrite=true" in command("-m", "method.beta=1,2", "output=out", *SMALL)[1]
    assert first["fbp_rmse_hu"] == last["fbp_rmse_hu"] and first["rmse_hu"] != last["rmse_hu"]


def test_a_result_is_replaced_only_when_asked(command):
    Path("out").mkdir()
    Path("out/image.npy").write_text("earlier")
    status, text = command("output=out", *SMALL)
    assert status != 0 and "overwrite=true" in text
    assert Path("out/image.npy").read_text() == "earlier"
    assert command("output=out", "overwrite=true", *SMALL)[0] == 0
    assert np.load("out/image.npy").shape == (48, 48)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["input=absent.mat"], "no file absent.mat"),
        (["input=cut.npy"], "Cannot read cut.npy"),
        (["input=line.npy"], "shape (5,)"),
        (["input=nan.npy", *FLAT], "NaN"),
        (["input=y.npy"], "geometry.channel_pitch"),
        (["input=y.npy", "geometry=ge"], "888 channels"),
        (["geometry.source_to_detector=100"], "from the source"),
        (["grid.spacing=10"], "source"),
        (["method.beta=soft", *SMALL], "beta"),
        (["method.bta=3"], "method.bta"),
        (["dose.photons=0", *SMALL], "photons"),
        (["phantom=cat"], "shoulder"),
    ],
)
def test_bad_input_gets_a_short_message_and_writes_nothing(command, arguments, cause):
    save_disc("y.npy")
    np.save("line.npy", np.ones(5))
    np.save("nan.npy", np.full((90, 80), np.nan))
    Path("cut.npy").write_bytes(Path("y.npy").read_bytes()[:999])
    status, text = command(*arguments, "output=out")
    assert status != 0 and cause in text and "Traceback" not in text
    assert not Path("out").exists()


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launcher_gives_the_same_sweep(command, launcher):
    sweep = "-m", "method=fbp", "fbp.window=ramp,hann", *SMALL
    assert command(*sweep, "output=here")[0] == 0
    assert command(*sweep, "output=there", f"launcher={launcher}")[0] == 0
    assert metrics("there/1")["rmse_hu"] == pytest.approx(metrics("here/1")["rmse_hu"], rel=1e-5)
    assert len(Path("there/sweep.csv").read_text().splitlines()) == 3


def test_a_measured_sweep_is_ranked_and_its_table_holds_no_formula(command):
    for name in "=a.npy", "@b.npy":
        save_disc(name)
    assert command("-m", "input==a.npy,@b.npy", "method.beta=1,1e9", "output=out", *FLAT)[0] == 0
    with Path("out/sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [bool(row["best"]) for row in rows] == [True, False] * 2
    assert not any(cell.startswith(("=", "@")) for row in rows for cell in row.values())


@pytest.mark.parametrize(
    "chain",
    [
        "method=icm_pwls",
        "counts=wiener method=wiener",
        "method=edge_pwls method.beta=4e6",
        "method=gs_pwls method.beta=1e6 method.solver.max_iter=9",
        "method=ggmrf_pwls method.solver.max_iter=3 counts=[mean_preserving] noise.weights=counts",
        "counts=[absolute,crosstalk_pwls] detector.crosstalk=true dose.gain_error=0.03",
        "counts=[iterative_positive] sinogram=[wiener,kl_pwls] method=image_pwls method.beta=1e5",
    ],
)
def test_stages_chain_from_the_config(command, chain):
    status, text = command(
        *chain.split(), *SMALL, "phantom=qa_cylinder", "grid.spacing=6", "output=out"
    )
    assert status == 0, text
    water = np.load("out/image.npy")[within(ct.Grid((48, 48), 6.0), 45.0)].mean()
    assert water == pytest.approx(ct.WATER, rel=0.05)
