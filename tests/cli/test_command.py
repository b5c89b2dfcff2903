import csv
import importlib.metadata
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf
from support import SMALL, disc, metrics, within

import torchct as ct
from torchct.cli.arguments import for_hydra

FLAT = (
    "geometry.channel_pitch=2",
    "geometry.source_to_center=200",
    "geometry.source_to_detector=400",
    "geometry.detector=flat",
    "grid.shape=32",
    "grid.spacing=2",
)


def save_disc(path, scan=None):
    y = disc(20.0, (5.0, 0.0)).sinogram(scan or ct.FanBeam(90, 80, 2.0, 200.0, 400.0, "flat"))
    np.save(path, ct.ExponentialNoise(1e-6).sample(y).numpy())


def disc_value(folder):
    image = np.load(Path(folder) / "image.npy")
    return image[within(ct.Grid((32, 32), 2.0), 15.0, (5.0, 0.0))].mean()


def test_the_default_run_restores_a_phantom(command):
    status, text = command("grid.shape=256", "geometry.angles=360")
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
        (["method=cat"], "edge_pwls"),
        (["dose.photon=3"], "Did you mean dose.photons?"),
        (["+geometry.ofset=3"], "Did you mean geometry.offset?"),
        (["overwrite=no"], "true or false"),
        (["dtype=float16"], "float64"),
        (["device=meta"], "device=cpu"),
        (["slices=-3:"], "first:last"),
        (["geometry.angles=1000000000"], "A slice's rays"),
        (["geometry.channels=1000000000"], "A slice's rays"),
        (["grid.shape=3000", "read.max_gigabytes=1"], "raise read.max_gigabytes"),
        (["grid.shape=10000000", "read.max_gigabytes=1e9"], "this process can have"),
        (["phantom=thorax", "geometry.views=1000000000"], "The helix"),
        (["phantom=thorax", "geometry.views_per_turn=1000000000"], "views_per_turn"),
        (["input=y.npy", "geometry.file=deep.yaml"], "32 levels"),
        (["input=y.npy", "geometry.file=long.yaml"], "limit for YAML"),
        (["noise.calibration=deep.json"], "32 levels"),
        (["--config-path=.", "--config-name=deep"], "32 levels"),
        (["input=labelled.npy", *FLAT], "first channel runs evenly"),
    ],
)
def test_bad_input_gets_a_short_message_and_writes_nothing(command, arguments, cause):
    save_disc("y.npy")
    np.save("line.npy", np.ones(5))
    np.save("nan.npy", np.full((90, 80), np.nan))
    Path("cut.npy").write_bytes(Path("y.npy").read_bytes()[:999])
    np.save("labelled.npy", np.c_[np.arange(90) * np.pi / 45, np.load("y.npy")])
    for name in "deep.yaml", "deep.json":
        Path(name).write_text('{"angles": ' + "[" * 100_000 + "]" * 100_000 + "}")
    Path("long.yaml").write_text("angles: [" + "0," * 2_100_000 + "]")
    status, text = command(*arguments, "output=out")
    assert status == 1 and cause in text and text.startswith("torchct: error: ")
    assert not any(word in text for word in ("Traceback", "HYDRA", "full_key"))
    assert not Path("out").exists()


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.slow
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
@pytest.mark.slow
def test_stages_chain_from_the_config(command, chain):
    status, text = command(
        *chain.split(), *SMALL, "phantom=qa_cylinder", "grid.spacing=6", "output=out"
    )
    assert status == 0, text
    water = np.load("out/image.npy")[within(ct.Grid((48, 48), 6.0), 45.0)].mean()
    assert water == pytest.approx(ct.WATER, rel=0.05)


def test_the_version_is_the_packages(command):
    assert command("--version") == (0, f"torchct {importlib.metadata.version('torchct')}\n")
    assert ct.__version__ == importlib.metadata.version("torchct")


def test_a_saved_config_runs_again_from_anywhere(command, monkeypatch):
    save_disc("y.npy")
    assert command("input=y.npy", *FLAT, "sinogram=[wiener]", "method=icm_pwls", "output=a")[0] == 0
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert "overwrite=true" in command("--config-path", "../a")[1]
    assert command("--config-path", "../a", "--config-name", "config", "output=b")[0] == 0
    assert np.array_equal(np.load("b/image.npy"), np.load("../a/image.npy"))
    assert metrics("b")["method"] == "icm_pwls" and [p.name for p in Path().iterdir()] == ["b"]
    assert command("-m", "-cp", "../a", "method.beta=1,10", "output=c")[0] == 0
    assert metrics("c/1")["beta"] == 10 and Path("c/sweep.csv").exists()


@pytest.mark.filterwarnings("ignore:beta has no effect")
@pytest.mark.slow
def test_a_sweep_of_beta_takes_in_fbp_and_flags_a_best_at_its_edge(command):
    save_disc("y.npy")
    sweep = "-m", "input=y.npy", "method=fbp,kl_pwls", *FLAT
    status, text = command(*sweep, "method.beta=1e8,1e9", "output=edge")
    assert status == 0 and "the smallest tried, at the edge" in text
    with Path("edge/sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["edge"] for row in rows] == ["", "", "smallest", ""] and rows[0]["risk"]
    assert "edge of" not in command("-m", *SMALL, "method.beta=1e-6,0.1,1e9", "output=inside")[1]


@pytest.mark.parametrize(
    "arguments",
    [
        "input=y.npy dose.photons=10",
        "input=y.npy dose.photons=5e4",
        "input=y.npy seed=3",
        "input=y.npy phantom=rod_oval",
        "input=y.npy read.key=y",
        "input=y.npy detector.crosstalk=true",
        "input=y.npy read.darks=y.npy",
        "input=y.npy water=0.02",
        "input=y.npy method=fbp noise.f=1e-4",
        "input=y.npy geometry.angle_unit=degrees",
        "input=y.npy helical.slice_spacing=1",
        "input=y.npy method=kl_pwls projector.model=strip",
        "input=y.npy +nois.f=1",
        "input=y.npy +noise.sigma=1",
        "input=y.npy launcher=joblib",
        "noise.f=1e-5 dose.photons=1e3",
        "mask.channels=[3]",
        "geometry.offset=auto",
        "dose.sigma=5 noise.eta=2",
        "method=wiener noise.weights=counts",
        "method=image_pwls method.beta=1e6 fbp.window=hann",
    ],
)
@pytest.mark.slow
def test_a_setting_that_has_no_effect_is_named(command, arguments):
    save_disc("y.npy")
    key = (
        arguments.split()[-1].partition("=")[0].lstrip("+").removesuffix(".f" * ("+" in arguments))
    )
    with pytest.warns(UserWarning, match=f"{key} has no effect") as caught:
        status, _ = command(*arguments.split(), *(FLAT if "input" in arguments else SMALL))
    assert status == 0 and len(caught) == 1


def test_an_added_key_that_another_refers_to_is_honoured(command):
    assert command("+b=30", "method.beta=${b}", "+tag=x", "output=out/${tag}", *SMALL)[0] == 0
    assert metrics("out/x")["beta"] == 30


def test_a_column_of_angles_is_no_channel(command):
    angles = torch.arange(90) * 4.0 + 90
    save_disc("y.npy", ct.FanBeam(angles.deg2rad(), 80, 2.0, 200.0, 400.0, "flat"))
    table, titles = np.c_[angles, np.load("y.npy")], "Angle (deg)," + ",".join(["cell"] * 80)
    for name, mark in ("plain", ""), ("commented", "# "):
        np.savetxt("y.csv", table, delimiter=",", header=titles, comments=mark)
        assert command("input=y.csv", *FLAT, f"output={name}")[0] == 0
        assert disc_value(name) == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize("key", ["read.projections", "method.penalty.file"])
def test_every_path_passes_hydras_grammar_as_typed(key):
    (override,) = OverridesParser.create().parse_overrides(for_hydra([f"{key}=ü (1),b.x"]))
    assert override.value() == "ü (1),b.x"
