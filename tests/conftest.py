import json
import os
import runpy
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--redraw", action="store_true", help="replace the tutorials' pictures")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCHCT_DATA", default)).resolve()
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("The real scans are missing: point TORCHCT_DATA at them (see docs/development.md).")
    return folder


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `torchct` in this process, from an empty folder; return its status and output."""
    from torchct.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["torchct", *map(str, arguments)])
        try:
            main()
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Run an experiment's quick preset in this process; return its tables."""
    folder = Path(__file__).parents[1] / "experiments"

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, "preset=quick", f"output={tmp_path}", *arguments])
        runpy.run_path(str(folder / f"{name}.py"), run_name="__main__")
        assert (tmp_path / "figure.png").stat().st_size > 0
        return json.loads((tmp_path / "results.json").read_text())

    return run


@pytest.fixture
def projections(monkeypatch):
    from torchct.operators.tomographic import TomographicOperator

    calls, compute = [], TomographicOperator._compute
    monkeypatch.setattr(TomographicOperator, "_compute", lambda *a: calls.append(1) or compute(*a))
    return calls
