"""What a run says and saves before its long part."""

import io
import re
import sys

import numpy as np
import pytest
from support import HEAD, HEAD_SCAN, head_sinograms, metrics

import torchct as ct
from torchct._progress import progress_bar
from torchct.pipeline import run
from torchct.pipeline.select import forecast
from torchct.pipeline.solve.route import Route


@pytest.mark.parametrize("name", ["fbp", "kl_pwls", "learned_pwls", "edge_pwls"])
def test_the_printed_keys_repeat_the_choice(command, name):
    np.save("y.npy", head_sinograms())
    status, text = command(
        "input=y.npy", *HEAD, "method=auto", f"method.candidates=[{name}]", "output=a"
    )
    keys = re.search("Chosen: (.*)", text)[1].split()
    assert status == 0 and command("input=y.npy", *HEAD, *keys, "output=b")[0] == 0
    assert np.array_equal(np.load("a/image.npy"), np.load("b/image.npy"))


def test_a_volume_first_says_how_long_it_will_take(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(forecast, "_WORTH_SAYING", 0)
    ct.reconstruct(head_sinograms(2), HEAD_SCAN, method="edge_pwls", output=tmp_path)
    assert re.search(
        r"takes about \d.*For a quick one, add method=kl_pwls", capsys.readouterr().err
    )


def test_a_run_that_stops_in_its_first_solve_resumes_with_its_choice(command, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    np.save("y.npy", head_sinograms())
    words = "input=y.npy", *HEAD, "method=edge_pwls", "output=out"
    with monkeypatch.context() as patch:
        patch.setattr(Route, "__call__", stop)
        status, first = command(*words)
    assert status == 130 and "To resume" in first
    monkeypatch.delattr(run, "choose")
    status, second = command(*words)
    assert status == 0 and "resumed with the method and settings" in second
    assert f"method.beta={metrics('out')['beta']:g} " in first


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_bar_shows_only_in_a_terminal(monkeypatch, is_terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    list(progress_bar(iterable=range(3)))
    assert ("0/3" in stream.getvalue()) == is_terminal
