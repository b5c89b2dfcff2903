"""The studies, at their quick size."""

import json
import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "preset=quick", f"output={tmp_path}", *arguments])
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        assert (tmp_path / "figure.png").stat().st_size > 0
        return json.loads((tmp_path / "results.json").read_text())

    return run


@pytest.mark.parametrize(
    "name", ["comparison", "tradeoff", "timing", "dose", "uniformity", "low_signal"]
)
def test_a_study_measures_every_row(study, name):
    results = study(name)
    assert all(results.values()) and "NaN" not in json.dumps(results)


def test_a_study_resumes_to_the_same_result(study, tmp_path):
    first = study("roc")
    (kept,), (lost,) = (tmp_path.glob(f"parts/*/ratings-{name}-PWLS.pt") for name in ("ICM", "KL"))
    saved_at = kept.stat().st_mtime_ns
    lost.unlink()
    assert study("roc") == first and kept.stat().st_mtime_ns == saved_at
