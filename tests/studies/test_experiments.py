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


def test_the_default_has_the_least_error_and_pwls_fills_in_sparse_views(study, data):
    slice_, (sparse,) = study("accuracy", f"data={data}").values()
    errors = {row["method"]: row["RMSE, HU"] for row in slice_[1:]}
    assert errors["the default"] < min(e for name, e in errors.items() if "FBP" in name)
    assert sparse["FBP, all views"] < sparse["image PWLS"] < sparse["FBP"]


def test_the_automatic_beta_is_near_the_best_of_a_sweep(study, data):
    (row,) = study("auto_beta", f"data={data}")["The worst of all cases"]
    assert row["RMSE over the best, %"] < 15


def test_the_default_preconditioner_gets_nearest_to_the_solution(study, data):
    against_time, (alone, differentiated) = study("convergence", f"data={data}").values()
    default, *others = (row["distance, HU"] for row in against_time if "same" not in row["method"])
    assert default < min(others) and differentiated["distance, HU"] < alone["distance, HU"] < 3


def test_the_priors_have_less_error_and_fainter_false_blobs_than_hann(study, data):
    hann, *solves = study("fidelity", f"data={data}")["Edges and noise"]
    assert all(
        row[key] < hann[key] for row in solves for key in ("RMSE, HU", "false 5 mm blobs, HU")
    )


def test_a_helix_gives_the_hearts_level_and_kl_pwls_quietens_it(study):
    steps, _ = study("helical").values()
    wedge, rebinned, restored = (row for row in steps if "slices" in row)
    assert max(row["heart's worst error, HU"] for row in (wedge, rebinned, restored)) < 15
    assert restored["noise, HU"] < wedge["noise, HU"]


def test_streamed_scans_give_true_water(study):
    _, (first,), (long,) = study("streaming").values()
    assert max(row["worst error in water, HU"] for row in (first, long)) < 5


@pytest.mark.parametrize("goal", ["rmse", "detectability"])
def test_a_learned_beta_scores_as_the_best_of_a_sweep(study, data, goal):
    (row,) = study("learn_beta", f"goal={goal}", f"data={data}")[goal]
    assert abs(row["difference, %"]) < 5


def test_the_offset_is_learned_with_no_reference(study):
    (row,) = study("learn_offset")["In channels"]
    assert float(row["found"]) == pytest.approx(row["true offset"], abs=0.2)


def test_the_unrolled_network_beats_quadratic_pwls(study, data):
    quadratic, _, unrolled = study("learn_unrolled", f"data={data}")["On the test slices"]
    assert unrolled["RMSE, HU"] < quadratic["RMSE, HU"]


@pytest.mark.parametrize(
    ("name", "beats_hann"), [("learn_primal_dual", True), ("learn_from_noise", False)]
)
def test_a_briefly_trained_network_stays_behind_total_variation(study, data, name, beats_hann):
    rows = study(name, f"data={data}")["On unseen patients"]
    hann, variation, _, network = (row["RMSE, HU"] for row in rows)
    assert variation < network < 2 * hann and (network < hann) == beats_hann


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
