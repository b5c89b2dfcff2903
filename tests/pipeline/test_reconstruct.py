"""`ct.reconstruct`, and the steps that it is made of."""

import dataclasses
import json
import warnings
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf
from support import HEAD, HEAD_SCAN, head_sinograms, relative_error
from torch import nn

import torchct as ct
from torchct.pipeline.config.recipes import shipped
from torchct.pipeline.config.settings import as_tree, settings_from
from torchct.pipeline.inputs.identify import identify
from torchct.pipeline.inputs.read import read
from torchct.pipeline.prepare.measured import correct
from torchct.pipeline.stream import surrounded

GRID, NOISE = ct.Grid((48, 48), 6.0), ct.ExponentialNoise(1e-4)


@pytest.mark.filterwarnings("ignore:.*no pixel size")
@pytest.mark.parametrize(
    "name", ["htc2022/htc2022_ta_full.mat", "tooth/tooth.h5", "colonography/singles/1-331.dcm"]
)
@pytest.mark.slow
def test_a_real_file_gives_the_commands_result(command, data, name):
    assert command(f"input={data / name}", "method=kl_pwls", "output=out")[0] == 0
    result = ct.reconstruct(data / name, method="kl_pwls")
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert np.array_equal(result.image, np.load("out/image.npy"))
    assert (result.beta, result.scan.offset) == (metrics["beta"], metrics.get("offset", 0))
    assert [dataclasses.asdict(finding) for finding in result.findings] == metrics["findings"]


def test_a_helical_scan_gives_the_commands_result(command):
    scan = ct.HelicalBeam(144, 48, 32, 15.0, 4, 4.0, 541.0, 949.0, 5.0)
    ball = ct.phantoms.VolumePhantom([ct.phantoms.Ellipsoid(0.02, (9, 0, 0), (80, 80, 80))])
    ct.io.write_scan("scan.h5", y := NOISE.sample(ball.projections(scan)), scan)
    assert command("input=scan.h5", "grid.shape=24", "output=out")[0] == 0
    for result in ct.reconstruct("scan.h5", grid=24), ct.reconstruct(y, scan, 24):
        assert np.array_equal(result.image, np.load("out/image.npy")) and result.scan == scan
    hann = ct.reconstruct(y, scan, 24, method={"name": "fbp", "window": "hann"})
    assert torch.equal(hann.image, ct.WedgeFBP(scan, hann.grid, window="hann")(y))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_tensor_gives_what_the_modules_give_and_has_their_gradients(dtype):
    y, beta = head_sinograms(2).to(dtype).requires_grad_(), torch.tensor(30.0, requires_grad=True)
    result = ct.reconstruct(y, HEAD_SCAN, GRID, beta=beta, noise=NOISE)
    expected = ct.FBP(HEAD_SCAN, GRID)(ct.KLPWLS(NOISE, beta, wrap=False)(y))
    assert result.image.dtype == dtype and torch.equal(result.image, expected)
    ours, theirs = (
        torch.autograd.grad(x.square().sum(), (y, beta)) for x in (result.image, expected)
    )
    torch.testing.assert_close(ours, theirs)


def test_a_file_is_read_in_the_dtype_that_is_asked_for(command):
    np.save("y.npy", y := head_sinograms().double() + 1e-9)
    assert (
        command("input=y.npy", *HEAD, "method=fbp", "dtype=float64", "device=cpu", "output=o")[0]
        == 0
    )
    assert relative_error(np.load("o/image.npy"), ct.FBP(HEAD_SCAN, GRID)(y)) < 1e-14


def test_every_way_to_give_a_method_agrees_with_shuffled_views():
    order = torch.randperm(60)
    scan, y = (
        dataclasses.replace(HEAD_SCAN, angles=HEAD_SCAN.angles[order]),
        head_sinograms()[order],
    )
    penalty, hyperbola = ct.Hyperbola(1e-3), {"_target_": "torchct.Hyperbola", "delta": 1e-3}
    module = ct.ImagePWLS(ct.Projector(scan, GRID), NOISE, nn.Parameter(torch.tensor(3e5)), penalty)
    expected = ct.ImagePWLS(module.projector, NOISE, 1e6, penalty)(y)
    for method in (
        {"name": "edge_pwls", "penalty": {"delta": 1e-3}},
        {"name": "image_pwls", "penalty": penalty},
        {"name": "edge_pwls", "penalty": {"delta": np.float64(1e-3)}},
        {"name": "edge_pwls", "penalty": {"delta": torch.tensor(1e-3)}},
        OmegaConf.create(shipped("method", "image_pwls") | {"penalty": hyperbola}),
        partial(ct.ImagePWLS, penalty=penalty),
        partial(ct.ImagePWLS, projector=module.projector, penalty=penalty),
    ):
        result = ct.reconstruct(y.numpy(), scan, GRID, method=method, beta=1e6, noise=NOISE)
        assert relative_error(result.image, expected) < 1e-3
    assert relative_error(ct.reconstruct(y, method=module, beta=1e6).image, expected) < 1e-3
    assert ct.reconstruct(y, method=module, beta="auto").beta != module.beta == 3e5
    with pytest.raises(ValueError, match="was made for"):
        ct.reconstruct(y, HEAD_SCAN, method=module)


class Unstated(nn.Module):
    """A method that says what it needs only by the names of its arguments."""

    def __init__(self, projector, noise, beta=1e5):
        super().__init__()
        self.inner = ct.ImagePWLS(projector, noise, beta)

    def forward(self, y, weights=None):
        assert not weights[..., 5].any()
        return self.inner(y, weights)


class Narrower(ct.KLPWLS):
    def forward(self, y):
        return super().forward(y)


class Mean(nn.Module):
    needs = ct.Needs(takes="mask", reach=1)

    def forward(self, y, **given):
        assert not given["mask"][..., 5].any()
        return (y + y.roll(1, -3) + y.roll(-1, -3)) / 3


def test_a_users_own_method_runs_from_a_config_file(command):
    Path("own/method").mkdir(parents=True)
    np.save("y.npy", head_sinograms())
    for name, like in ("Unstated", "image_pwls"), ("Narrower", "kl_pwls"):
        Path(f"own/method/{name}.yaml").write_text(f"_target_: {__name__}.{name}\nbeta: auto\n")
        keys = f"method={name}", "mask.channels=[5]", "noise.f=1e-4", f"output={name}"
        status, text = command("--config-dir=own", "input=y.npy", *HEAD, *keys)
        assert status == 0 and f"{name}, beta" in text, text
        beta = json.loads(Path(name, "metrics.json").read_text())["beta"]
        y = head_sinograms()
        y[:, 5] = (y[:, 4] + y[:, 6]) / 2
        mask = {"channels": [5] * (name == "Unstated")}
        stated = {"method": like, "beta": beta, "mask": mask, "noise": {"f": 1e-4}}
        expected = ct.reconstruct(y, HEAD_SCAN, **stated).image
        assert relative_error(np.load(f"{name}/image.npy"), expected) < 0.01


def test_a_method_is_given_what_it_says_it_needs():
    y = head_sinograms(40)
    result = ct.reconstruct(y, HEAD_SCAN, method=Mean(), mask={"channels": 5}, slices=slice(1, 39))
    y[..., 5] = (y[..., 4] + y[..., 6]) / 2
    assert (
        relative_error(result.image, ct.FBP(HEAD_SCAN, GRID)(y[:-2] + y[1:-1] + y[2:]) / 3) < 1e-6
    )


def test_a_large_array_is_read_a_few_slices_at_a_time(tmp_path):
    class Watched:
        shape, asked = (70, 60, 48), []

        def __getitem__(self, index):
            self.asked.append(len(part := y[index]))
            return part

    y, settings = head_sinograms(70).numpy(), {"method": "slice_kl_pwls", "beta": 10.0}
    whole = ct.reconstruct(Watched(), HEAD_SCAN, **settings)
    assert max(Watched.asked) == 17  # Slices that the last chunk shares are not read again.
    settings["read"] = {"max_gigabytes": 5e-4}
    with pytest.raises(ValueError, match="Give output= a folder"):
        ct.reconstruct(y, HEAD_SCAN, **settings)
    assert torch.equal(ct.reconstruct(y, HEAD_SCAN, output=tmp_path, **settings).image, whole.image)


def test_a_result_saves_the_commands_files_and_shows_its_report(command):
    np.save("y.npy", y := head_sinograms())
    keys = "geometry.arc_degrees=180", "write.formats=tiff", "write.sinogram=true", "output=a"
    assert command("input=y.npy", *HEAD, *keys)[0] == 0
    result = ct.reconstruct(
        "y.npy", HEAD_SCAN, geometry={"offset": "auto"}, write={"sinogram": True}
    )
    result.save("b", formats="tiff")
    for path in Path("a").iterdir():
        is_own = path.name in ("config.yaml", "metrics.json", "sinogram.h5")
        assert is_own or path.read_bytes() == Path("b", path.name).read_bytes()
    assert torch.equal(ct.io.read("b/sinogram.h5").values(), result.sinogram)
    assert result._repr_png_() == Path("a/report.png").read_bytes()
    assert "offset of 0" in result._repr_html_() and "offset of 0" in repr(result)
    assert command("--config-path=b", "output=c")[0] == 0
    assert np.array_equal(np.load("c/image.npy"), result.image)
    with pytest.raises(ValueError, match="overwrite"):
        result.save("b")
    ct.reconstruct(y, HEAD_SCAN).save("d")
    assert "State input" in command("--config-path=d", "output=e")[1]


def test_doubts_are_findings_whatever_the_warning_filters():
    solver = {"name": "image_pwls", "solver": {"max_iter": 1}}
    with warnings.catch_warnings(action="ignore"):
        result = ct.reconstruct(head_sinograms(), HEAD_SCAN, method=solver, beta=1e5, seed=0)
    doubts = " ".join(finding.text for finding in result.findings if finding.kind == "doubted")
    assert "seed has no effect" in doubts and "stopped after 1 iterations" in doubts


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"scan": None}, "geometry.channel_pitch"),
        ({"scan": ct.ParallelBeam(48, 60)}, "48 views of 60"),
        ({"scan": GRID}, "must be a FanBeam"),
        ({"input": torch.ones(2, 2, 60, 48)}, "slices or rows, views, channels"),
        ({"input": 1e4 * (-head_sinograms()).exp()}, "read.kind=counts"),
        ({"method": "edge"}, "'edge_pwls'"),
        ({"method": len}, "a module"),
        ({"method": nn.AvgPool2d(2)}, "ct.Needs"),
        ({"method": ct.FBP(HEAD_SCAN, ct.Grid((48, 48), 2.0)), "grid": 48}, "made for Grid"),
        ({"method": partial(ct.FBP, scan=ct.ParallelBeam(60, 48))}, "made for Parallel"),
        ({"method": nn.Identity(), "grid": (60, 48)}, "Say which"),
        ({"method": {"name": "kl_pwls", "windw": 5}}, "'windw'. It takes: noise, beta"),
        ({"input": np.ma.masked_greater(head_sinograms().numpy(), 4)}, "mask.non_finite"),
        ({"beta": -1}, "at least 0"),
        ({"photons": 1}, "Did you mean dose.photons"),
        ({"dose": 1e4}, "such as dose.photons"),
        ({"device": "nowhere"}, "device=cpu"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        ct.reconstruct(**{"input": head_sinograms(), "scan": HEAD_SCAN} | arguments)


def test_the_steps_take_counts_to_line_integrals_on_their_own():
    scan = dataclasses.replace(HEAD_SCAN, offset=2.5)
    p, gain = ct.phantoms.shepp_logan(200.0).sinogram(scan), 1e4 * (1 + torch.rand(48))
    fields = {"flats": gain + 50, "darks": np.full(48, 50)}
    geometry = {"beam": "parallel", "channel_pitch": 6}
    settings = settings_from(
        {"input": gain * (-p).exp() + 50, "read": fields, "geometry": geometry}
    )
    subject = identify(source := read(settings), settings)
    setup, stream = correct(source, subject, settings)
    assert subject.kind == "counts" and setup.offset == pytest.approx(2.5, abs=0.1)
    assert relative_error(stream.load().y[0], p) < 1e-5


@given(st.integers(1, 12), st.integers(0, 11), st.integers(1, 5), st.integers(0, 4))
def test_slices_come_with_all_that_reach_them(count, first, size, reach):
    first = first % count
    last = min(first + size, count)
    found = surrounded(range(first, last), reach, count)
    assert set(found) <= set(range(count))
    assert set(range(count)) & set(range(first - reach, last + reach)) <= set(found)
    assert len(found) >= min(count, 2 * reach + 1)


def test_python_and_the_config_have_the_same_defaults():
    folder = files("torchct.configs")
    config = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
    config["geometry"] = OmegaConf.to_container(OmegaConf.load(folder / "geometry/auto.yaml"))
    ours = as_tree(settings_from({"fbp": {}}))
    del ours["fbp"]["backend"]
    for key in ours.keys() - {"output", "method", "method_name"}:
        assert ours[key] == config[key], key


class Smoothed(nn.Module):
    def __init__(self, noise, beta=0.5):
        super().__init__()
        self.inner = ct.KLPWLS(noise, 0.0)
        self.conv = nn.Identity() if beta is None else nn.Conv1d(60, 60, 1)

    def forward(self, y):
        return self.conv(self.inner(y))


def test_a_method_follows_the_dtype_and_leaves_the_users_objects_alone():
    noise, y = ct.ExponentialNoise(nn.Parameter(torch.tensor(1e-4))), head_sinograms()
    result = ct.reconstruct(y, HEAD_SCAN, method=Smoothed, noise=noise, dtype="float64")
    assert result.image.dtype == torch.float64 and noise.f.dtype == torch.float32
    stated_none = {"_target_": f"{__name__}.Smoothed", "beta": None}
    image = ct.reconstruct(y, HEAD_SCAN, method=stated_none, noise=noise).image.detach()
    assert relative_error(image, ct.FBP(HEAD_SCAN, GRID)(y)) < 1e-5


def test_noise_that_changes_between_views_follows_their_order():
    y, f = head_sinograms(), torch.where(torch.arange(60) % 7 < 3, 1e-2, 1e-5)[:, None]
    images = []
    for order in torch.arange(60), torch.randperm(60):
        scan = dataclasses.replace(HEAD_SCAN, angles=HEAD_SCAN.angles[order])
        noise = ct.ExponentialNoise(f[order])
        result = ct.reconstruct(y[order], scan, GRID, beta=100.0, noise=noise, correct=False)
        assert result.noise is noise
        images.append(result.image)
    assert relative_error(*images) < 1e-5
    with pytest.raises(ValueError, match="sorted by angle"):
        ct.reconstruct(y[order], scan, GRID, method=ct.KLPWLS(noise), correct=False)
