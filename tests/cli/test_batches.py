"""Several samples in one command, and one run's choices in the next."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from support import HEAD, HEAD_SCAN, head_sinograms, metrics, says

import torchct as ct
from torchct.cli.batch import folder_names, inputs_in


@pytest.fixture
def samples(command):
    for n, name in enumerate(["oak", "ash tree"], 1):
        np.save(f"{name}.npy", n * head_sinograms())


@pytest.mark.parametrize(
    "inputs",
    [("-m", "input=oak.npy,ash tree.npy"), ("input=[oak.npy, ash tree.npy]",), ("input=*.npy",)],
)
def test_inputs_go_to_their_own_folders_unranked(inputs, command, samples):
    status, text = command(*inputs, *HEAD, "method=fbp", "output=out")
    assert status == 0 and "Least error" not in text and "Best" not in text
    assert np.load("out/ash tree/image.npy").sum() == pytest.approx(
        2 * np.load("out/oak/image.npy").sum(), rel=0.01
    )
    rows = list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))
    assert {row["job"] for row in rows} == {"oak", "ash tree"} and not rows[0]["risk"]
    assert Path("out/0/image.npy").exists() == ("-m" in inputs)


def test_a_swept_batch_ranks_each_input_alone_and_outlives_a_bad_one(command, samples):
    Path("elm.npy").write_text("no array")
    sweep = "input=oak.npy,elm.npy,ash tree.npy", "method.beta=1,1e3"
    status, text = command("-m", *sweep, *HEAD, "output=out")
    assert status == 1 and "error in job elm_2" in text and "of all" not in text
    assert text.count("Best: ") == 2 and metrics("out/ash tree_5")["beta"] == 1000


def test_a_batch_adds_to_its_folder_and_keeps_the_other_samples(command, samples):
    Path("elm.npy").write_text("no array")
    assert command("input=*.npy", *HEAD, "method=fbp", "output=out")[0] == 1
    made = Path("out/oak/image.npy").stat().st_mtime_ns
    np.save("elm.npy", head_sinograms())
    assert command("input=*.npy", *HEAD, "method=fbp", "output=out")[0] == 0
    Path("elm.npy").write_text("no array")
    again = "input=[elm.npy,ash tree.npy]", *HEAD, "method=fbp", "output=out", "overwrite=true"
    assert command(*again)[0] == 1 and Path("out/elm/image.npy").exists()
    assert Path("out/oak/image.npy").stat().st_mtime_ns == made
    assert "oak" in Path("out/sweep.csv").read_text()
    assert "'input=[oak,ash]'" in command("input=oak.npy", "elm.npy")[1]


def test_a_batch_that_is_refused_does_not_undo_the_one_before(command, samples):
    given = "input=*.npy", *HEAD, "method=fbp", "output=out"
    assert command(*given)[0] == 0
    for _ in range(2):
        assert command(*given, "fbp.window=hann")[0] == 1
    status, text = command(*given)
    assert status == 0 and "done earlier" in text and "Figure" not in text


def test_a_pattern_takes_files_beside_folders_and_names_what_it_leaves(command, samples):
    for name in "day/a", "day/b":
        Path(name).mkdir(parents=True)
        np.save(f"{name}/y.npy", head_sinograms())
    Path("oak.npy").rename("day/oak.npy")
    Path("day/notes.txt").write_text("cloudy")
    for output in "day/a", "day/out":
        assert command("input=day/oak.npy", *HEAD, "method=fbp", f"output={output}")[0] == 0
    with pytest.warns(UserWarning, match="day/notes.txt, day/out"):
        assert inputs_in("day/*", False) == ["day/a", "day/b", "day/oak.npy"]


def test_folders_are_told_apart_by_as_little_as_it_takes():
    inputs = ["mon/a/scan.h5", "tue/b/scan.h5", "c/proj_*.tif", "d.nii.gz", "s 0.5mm"]
    assert folder_names(inputs) == ["a_scan", "b_scan", "c", "d", "s 0.5mm"]
    assert folder_names(["a.h5", "A.mat"]) == ["a_0", "A_1"]


@pytest.mark.parametrize("method", [None, "kl_pwls", {"name": "fbp", "window": "hann"}])
def test_choices_give_each_job_the_whole_runs_slices(method, tmp_path):
    y = head_sinograms(3)
    curve = {"hardening": [0, 1, 0.01]}
    whole = ct.reconstruct(y, HEAD_SCAN, method=method, correct=curve, output=tmp_path / "a")
    part = ct.reconstruct(y, HEAD_SCAN, choices=tmp_path / "a", slices="1:3", output=tmp_path / "b")
    assert (part.method, part.beta) == (whole.method, whole.beta) and says(part, "not sought")
    assert (part.image - whole.image[1:]).abs().max() < 1e-3 * whole.image.max()
    assert part.metrics["hardening"] == [0, 1, 0.01] and part.metrics["beta_search"] is None
    saved = (json.loads((tmp_path / name / "choices.json").read_text()) for name in "ab")
    assert next(saved) == next(saved)


def test_the_command_takes_choices_and_repeats_itself(command, samples):
    assert command("input=oak.npy", *HEAD, "method=kl_pwls", "output=a")[0] == 0
    run = "input=ash tree.npy", *HEAD, "choices=a/choices.json"
    assert command(*run, "strength=2", "output=b")[0] == 0
    assert command("--config-path", "b", "output=c")[0] == 0
    assert metrics("c")["beta"] == metrics("b")["beta"] == 2 * metrics("a")["beta"]
    for other in "method=fbp", "method.beta=5":
        assert "choices= gives the method" in command(*run, other, "output=d")[1]
    with pytest.warns(UserWarning, match="made for pixels of 6 mm"):
        ct.reconstruct("oak.npy", HEAD_SCAN, 24, choices="a")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda tree: tree.update(version=2), "Upgrade"),
        (lambda tree: tree.pop("settings"), "no 'settings'"),
        (lambda tree: tree["stages"]["method"].update(_target_="os.getcwd"), "torchct's own"),
    ],
)
def test_a_strange_file_of_choices_is_refused(change, words, tmp_path):
    y = head_sinograms()
    ct.reconstruct(y, HEAD_SCAN, method="fbp").save(tmp_path)
    change(tree := json.loads((path := tmp_path / "choices.json").read_text()))
    path.write_text(json.dumps(tree))
    with pytest.raises(ValueError, match=words):
        ct.reconstruct(y, HEAD_SCAN, choices=path)
