"""The studies of torchct's own methods, at their quick size."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import relative_error

pytestmark = pytest.mark.slow
FOLDER = Path(__file__).parents[2] / "experiments"


@pytest.mark.parametrize(
    "call",
    [
        *("accuracy", "auto_beta", "convergence", "fidelity", "helical", "streaming"),
        *("learn_beta", "learn_beta goal=detectability", "learn_offset", "learn_unrolled"),
    ],
)
def test_a_measurement_fills_every_table(study, data, call):
    tables = study(*call.split(), f"data={data}")
    assert tables and all(tables.values())


@pytest.mark.parametrize("name", ["learn_primal_dual", "learn_from_noise"])
def test_a_briefly_trained_network_beats_hann_on_other_patients(study, data, name):
    hann, *_, network = study(name, f"data={data}")["On unseen patients"]
    assert network["RMSE, HU"] < hann["RMSE, HU"]


def test_the_default_beats_hann_on_a_measured_scan(study, data):
    (row,) = study("against_hann", f"data={data}")["Helsinki"]
    assert row["over the best Hann"] < 0.8


def test_the_default_beats_hann_on_varied_scans(study):
    every, *_ = study("varied_scans")["The default's RMSE over Hann FBP's"]
    assert every["worst"] < 1.05 and every["median"] < 0.7


def test_the_corrections_spare_sound_scans(study):
    every, *_ = study("sound_scans")["Sound scans"]
    assert every["worst"] < 1.02 and every["least"] > 0.9


def test_hardening_and_metals_bands_go_and_one_energy_stays(study, data):
    tables = study("hardening", f"data={data}")
    one, two = tables["The error removed"]
    assert one["median"] > 0.85 and two["median"] > 0.5
    assert not any(row["changed"] for row in tables["One energy"])
    for row in tables["RMSE in soft tissue, HU"]:
        assert row["Hann, after"] < row["Hann, before"] / 2


def test_the_likelihood_needs_no_filter_on_the_starved_oval(study):
    (row,) = study("poisson")["Shading, HU"]
    assert abs(row["method=poisson"]) < abs(row["method=edge_pwls"]) / 5


def test_other_orbits_project_truly_and_shaken_scans_align(study):
    tables = study("orbits")
    assert all(row["error, %"] < 1 and row["dot test"] < 1e-12 for row in tables["exact"])
    for row in tables["alignment"]:
        assert row["steady scan left"] and row["aligned"] < 1.1 < row["shaken"]


def test_most_of_the_rings_in_measured_scans_go(study, data):
    rows = study("rings", f"data={data}")["RMS left in half circles"]
    assert all(row["torchct"] < 0.4 for row in rows if row["scan"] != "two turns")


def test_pwls_on_a_helix_is_quieter_and_sharper_in_z_than_the_wedge_method(study):
    *wedges, pwls = study("cone")["helix"]
    assert all(pwls[key] < row[key] for row in wedges for key in ("width in z, mm", "noise, HU"))


def test_a_modelled_flying_spot_gives_true_water_and_sharper_wires(study):
    modelled, ignored = study("formats")["spot"]
    assert modelled["water, HU"] < 5
    assert all(modelled[key] > ignored[key] for key in modelled if key.startswith("peak"))


def test_training_lowers_the_error_and_resumes_to_the_same_weights(study, tmp_path):
    (rows,) = study("train_prior").values()
    assert rows[3]["RMSE, %"] < rows[0]["RMSE, %"]
    weights = (tmp_path / "weakly_convex.json").read_text()
    next(tmp_path.glob("checkpoint-weakly*")).unlink()
    study("train_prior")
    assert (tmp_path / "weakly_convex.json").read_text() == weights


def test_the_learned_prior_beats_tuned_rivals_on_a_patient(study, data):
    assert all(
        row["mean gain, %"] > 0 for row in study("learned_prior", f"data={data}")["Patients"]
    )


def test_the_default_solve_is_accurate_in_the_corners_of_its_table(study):
    cells = study("stopping")["Every cell"]
    assert len(cells) == 8 and max(cell["image / noise"] for cell in cells) < 0.1
    assert max(cell[f"{name}, %"] for cell in cells for name in ("y", "weights", "beta")) < 1


def test_two_processes_get_the_gradients_of_one_on_the_joined_batch(study, data, tmp_path):
    study("learn_beta_map", f"data={data}")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torchrun = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    )
    script = FOLDER / "learn_beta_map.py", "preset=quick", f"data={data}", f"output={tmp_path}/two"
    subprocess.run(
        [sys.executable, *torchrun, *script],
        check=True,
        timeout=200,
        env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)},
    )
    one, two = (
        torch.load(next(f.glob("checkpoint*")))["optimiser"]["state"]
        for f in (tmp_path, tmp_path / "two")
    )
    for n, state in one.items():  # Adam's running mean of the gradients
        assert relative_error(two[n]["exp_avg"], state["exp_avg"]) < 1e-3
