"""The learned prior: its formula, its solves and gradients, its files, and its training."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import (
    BODY,
    EGG,
    TINY_GRID,
    TINY_SCAN,
    metrics,
    rand,
    relative_error,
    says,
)

import torchct as ct
from torchct.objectives.ridge_files import shipped_ridges
from torchct.objectives.ridge_term import ridge_term

EXACT = ct.ConjugateGradient(1e-12, 3000)
SCAN, GRID = ct.ParallelBeam(60, 48, 8 / 3), ct.Grid((48, 48), 8 / 3)
A, NOISE, TRUTH = ct.Projector(SCAN, GRID), ct.ExponentialNoise(1e-3), BODY.image(GRID, 4)
Y = NOISE.sample(BODY.sinogram(SCAN), torch.Generator().manual_seed(0))


def shaken(seed=0, size=3, **settings):
    prior = ct.RidgePrior(0.3, 3, size, **settings).double()
    generator = torch.Generator().manual_seed(seed)
    for value in prior.parameters():
        value.data += torch.randn(value.shape, generator=generator)
    return prior


def by_the_formula(prior, x):
    own = {name: value.detach().numpy() for name, value in prior.named_parameters()}
    total, ratios = 0, (0.5 if prior.convex else 8) / (1 + np.exp(-own["bends"]))
    for c, taps in enumerate(own["taps"]):
        taps = (taps - taps.mean()) / (taps.std() * len(taps))
        t = ndimage.correlate(x.numpy(), taps, mode="nearest") / prior.delta
        total += np.exp(own["log_floors"][c]) * (t**2).sum()
        for k in range(2):
            a = np.exp(own["log_weights"][c, k]) / (1 + ratios[c, k])
            r = (1 + (t / np.exp(own["log_widths"][c, k])) ** 2) ** -0.5
            total += (2 * t**2 * r * a * (1 + ratios[c, k] * r) / (1 + r)).sum()
    return prior.delta**2 * total


@pytest.mark.parametrize("convex", [True, False])
def test_the_value_is_the_formulas(convex):
    prior, x = shaken(size=5, convex=convex), rand(2, 3, 7, 4)
    expected = [[by_the_formula(prior, plane) for plane in item] for item in x]
    assert relative_error(prior(x).detach(), expected) < 1e-12
    prior.axes = 3
    planes = (plane for axis in range(3) for plane in x[0].unbind(axis))
    assert prior(x)[0].item() == pytest.approx(sum(by_the_formula(prior, p) for p in planes) / 3)


@given(st.integers(0, 10**6), st.floats(0.01, 30))
def test_any_weights_are_convex(seed, size):
    prior, x = shaken(seed), size * torch.rand(3, 3, generator=torch.manual_seed(seed)).double()
    prior.bends.data += 5
    curvatures = torch.linalg.eigvalsh(torch.autograd.functional.hessian(prior, x).view(9, 9))
    assert curvatures.min() > -1e-12 * curvatures.max()


@pytest.mark.parametrize(("shape", "axes", "size"), [((2, 31, 40), 2, 7), ((2, 3, 5, 4), 3, 3)])
def test_the_compiled_solve_ends_where_autograd_finds_no_slope(shape, axes, size):
    prior, y = shaken(size=size, axes=axes).requires_grad_(False), rand(*shape)
    objective = ct.PWLS(None, prior, torch.tensor([0.05, 0.2]))
    x = (solution := EXACT.solve(objective, y)).value.requires_grad_()
    (cost := objective(x, y)).sum().backward()
    assert x.grad.abs().max() < 1e-9
    assert relative_error(solution.costs[-1], cost.detach()) < 1e-12


@pytest.mark.parametrize(
    ("shape", "axes", "size"),
    [((2, 70, 61), 2, 5), ((1, 1), 2, 7), ((2, 3, 50, 45), 3, 5), ((1, 2, 1), 3, 9)],
)
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_the_compiled_derivatives_equal_autograds(shape, axes, size, dtype, error):
    prior, (x, v) = shaken(size=size, axes=axes).requires_grad_(False), rand(2, *shape)
    term = ridge_term(prior, 0.7, torch.zeros(shape, dtype=dtype), axes)
    value, slope = term.value_and_slope(x.to(dtype))
    found = value.flatten(), slope, term.hessian(x.to(dtype))[0].product(v.to(dtype))
    (half_slope,) = torch.autograd.grad(0.35 * prior(x.requires_grad_()).sum(), x, None, True, True)
    expected = 0.7 * prior(x).flatten(), half_slope, *torch.autograd.grad(half_slope, x, v)
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() <= error * max(theirs.norm(), 1)


@pytest.mark.parametrize(("convex", "axes"), [(True, 2), (False, 3)])
def test_gradients_through_the_solve_equal_finite_differences(convex, axes):
    projector, prior = ct.Projector(TINY_SCAN, TINY_GRID), shaken(convex=convex, axes=axes)
    prior.delta = torch.nn.Parameter(torch.tensor(0.3).double())
    y, beta = projector(rand(2, *TINY_GRID.shape)), torch.tensor(0.3).double()
    leaves, push = [y.requires_grad_(), beta.requires_grad_()], rand(2, *TINY_GRID.shape)
    leaves += [value for name, value in prior.named_parameters() if name != "exponents"]

    def loss():
        return (EXACT.solve(ct.PWLS(projector, prior, beta), y).value * push).sum()

    for leaf, gradient in zip(leaves, torch.autograd.grad(loss(), leaves), strict=True):
        step, ends = 1e-5 * rand(*leaf.shape), []
        for sign in 1, -2:
            leaf.data += sign * step
            with torch.no_grad():
                ends.append(loss().item())
        leaf.data += step
        assert (gradient * step).sum().item() == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-3)


def test_the_default_gradient_is_within_a_per_cent():
    prior, gradients = ct.RidgePrior.pretrained(), []
    for y, solver in (Y.clone(), None), (Y.double(), ct.ConjugateGradient(1e-8)):
        method = ct.ImagePWLS(A, NOISE, 1e5, prior, solver)
        (method(y.requires_grad_()) - TRUTH).square().sum().backward()
        gradients.append(y.grad)
    assert relative_error(*gradients) < 0.01


def test_one_set_of_weights_serves_any_size_and_each_item_its_own():
    prior = ct.RidgePrior.pretrained()
    image = ct.ImagePWLS(A, NOISE, 1e5, prior)(Y)
    assert not image.requires_grad and prior.delta is None
    tiny = ct.Projector(replace(SCAN, channel_pitch=1 / 96), ct.Grid(GRID.shape, 1 / 96))
    assert relative_error(ct.ImagePWLS(tiny, NOISE, 1e5 / 256**2, prior)(Y) / 256, image) < 1e-4
    both = ct.ImagePWLS(A, NOISE, 1e5, prior)(torch.stack([Y, Y / 5, 0 * Y]))
    assert relative_error(both[0], image) < 2e-3 and not both[2].any()


def test_a_batch_as_long_as_the_images_side_is_no_map():
    projector = ct.Projector(TINY_SCAN, TINY_GRID)
    method = ct.ImagePWLS(projector, NOISE, 1e3, ct.RidgePrior.pretrained())
    y = NOISE.sample(projector(0.02 * torch.rand(5, 1, 5, 6)))
    assert relative_error(method(y)[:, 0], method(y[:, 0])) < 1e-4


@pytest.mark.parametrize("convex", [True, False])
def test_the_shipped_weights_are_small_and_beat_hann(convex):
    assert shipped_ridges(convex).stat().st_size < 200e3
    result = ct.reconstruct(
        Y, SCAN, GRID, method={"name": "learned_pwls", "penalty": {"convex": convex}}
    )
    hann = min(relative_error(ct.FBP(SCAN, GRID, "hann", c)(Y), TRUTH) for c in (1, 0.7, 0.5))
    assert relative_error(result.image, TRUTH) < 0.8 * hann and result.prior is None


@pytest.mark.slow
def test_on_a_cone_it_joins_the_slices():
    cone, grid = ct.ConeBeam(40, 14, 32, 8.0, 8.0, 300.0, 600.0), ct.VolumeGrid((12, 32, 32), 4.0)
    y, truth = NOISE.sample(EGG.projections(cone)), EGG.volume(grid, oversample=2)
    keys = {"correct": False, "noise": NOISE}
    joined, apart = (
        ct.reconstruct(y, cone, grid, method={"name": "learned_pwls", "penalty": own}, **keys).image
        for own in ({}, {"axes": 2})
    )
    assert relative_error(joined[2:-2], truth[2:-2]) < relative_error(apart[2:-2], truth[2:-2])


def test_a_file_holds_the_prior_and_no_other_file_passes(tmp_path):
    prior, path, x = shaken(convex=False).float(), tmp_path / "p.json", rand(5, 6)
    prior.save(path)
    assert ct.RidgePrior.pretrained(path, delta=0.3)(x) == prior(x)
    with pytest.raises(FileExistsError):
        prior.save(path)
    with pytest.raises(ValueError, match="holds a weakly convex prior"):
        ct.RidgePrior.pretrained(path, convex=True)
    saved = json.loads(path.read_text())
    for change, words in [
        ({"version": 2}, "version 2"),
        ({"format": "x"}, "another kind"),
        ({"bends": [[0, float("nan")]] * 3}, "bends are not"),
        ({"taps": []}, "side of 0"),
        ({"convex": "no"}, "neither"),
    ]:
        path.write_text(json.dumps(saved | change))
        with pytest.raises(ValueError, match=words):
            ct.RidgePrior.pretrained(path)


def test_a_state_dict_holds_whether_it_is_convex():
    weak, other, x = ct.RidgePrior.pretrained(convex=False), ct.RidgePrior(), rand(5, 6)
    other.load_state_dict(weak.state_dict())
    assert not other.convex and other(x) == weak(x)


@pytest.mark.filterwarnings("ignore:Fine-tuning did not help")
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_stated_beta_keeps_its_meaning_through_fine_tuning(mode):
    keys = {"method": "learned_pwls", "beta": 3e6, "correct": False, "noise": NOISE}
    with mode():
        y = Y.clone().requires_grad_(mode is torch.enable_grad)
        tuned = ct.reconstruct(y, SCAN, GRID, fine_tune={"steps": 3}, **keys)
    own = ct.reconstruct(Y, SCAN, GRID, **keys)  # far too smooth
    assert relative_error(tuned.image.detach(), TRUTH) < 0.95 * relative_error(own.image, TRUTH)
    assert tuned.prior.delta is None and tuned.beta == 3e6


@pytest.mark.slow
def test_training_that_does_harm_is_undone():
    keys = {"method": "learned_pwls", "dose": {"photons": 1e3}}
    keys["read"] = {"spacing": 8 / 3, "units": "attenuation"}
    own = ct.reconstruct(TRUTH, SCAN, **keys)
    with pytest.warns(UserWarning, match="did not help"):
        tuned = ct.reconstruct(TRUTH, SCAN, fine_tune={"steps": 3, "learning_rate": 0.7}, **keys)
    assert torch.equal(tuned.image, own.image)
    assert tuned.prior is None


def test_what_it_cannot_take_is_named():
    with pytest.raises(ValueError, match="beta cannot be a map"):
        ct.ImagePWLS(A, NOISE, torch.ones(GRID.shape), ct.RidgePrior())(Y)
    with pytest.raises(ValueError, match="use axes=2"):
        ct.ImagePWLS(A, NOISE, 1.0, ct.RidgePrior(axes=3))(Y)
    with pytest.raises(ValueError, match="ConjugateGradient"):
        ct.ImagePWLS(A, NOISE, 1.0, ct.RidgePrior(), ct.CoordinateDescent())(Y)
    with pytest.raises(ValueError, match="Add method=learned_pwls"):
        ct.reconstruct(Y, SCAN, GRID, method="edge_pwls", fine_tune={"steps": 3})


@pytest.mark.slow
def test_the_command_fine_tunes_on_images_and_takes_the_file(command):
    np.save("body.npy", ct.to_hounsfield(TRUTH))
    given = "input=body.npy", "read.kind=image", f"read.spacing={GRID.spacing}", "dose.photons=1e3"
    given += "geometry.angles=120", "geometry.channels=74", "geometry.channel_pitch=4.5"
    assert command(*given, "method=learned_pwls", "output=own")[0] == 0
    status, text = command(*given, "fine_tune.steps=15", "output=tuned")
    assert status == 0 and "fine-tuned on the images" in text
    assert metrics("tuned")["rmse_hu"] < 0.95 * metrics("own")["rmse_hu"]
    again = *given, "method=learned_pwls", "method.penalty.file=tuned/prior.json"
    assert command(*again, "output=again")[0] == 0
    assert np.array_equal(np.load("again/image.npy"), np.load("tuned/image.npy"))
    assert str(Path("tuned/prior.json").absolute()) in Path("again/config.yaml").read_text()
    assert command(*again, "fine_tune.steps=1", "output=tuned", "overwrite=true")[0] == 1
    assert Path("tuned/prior.json").exists()


@pytest.mark.slow
def test_held_out_views_alone_improve_a_poor_prior(tmp_path):
    ct.RidgePrior(None, 8, 3).save(tmp_path / "new.json")
    method = {"name": "learned_pwls", "penalty": {"file": tmp_path / "new.json"}}
    own, tuned = (
        ct.reconstruct(Y, SCAN, GRID, method=method, fine_tune={"steps": n}) for n in (0, 20)
    )
    assert says(tuned, "fine-tuned on held-out views")
    assert relative_error(tuned.image, TRUTH) < 0.98 * relative_error(own.image, TRUTH)
    tuned.save(tmp_path / "out")
    assert torch.equal(ct.RidgePrior.pretrained(tmp_path / "out/prior.json").taps, tuned.prior.taps)
