"""Every Python block of the manual runs, a page's blocks in order, and does what the page says."""

import re
import shutil
from pathlib import Path

import pytest
from support import relative_error

import torchct as ct

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"```python\n(.*?)```", re.S)
PAGES = [
    page.relative_to(ROOT).as_posix()
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    if BLOCK.search(page.read_text())
]


def is_near(image, truth, share):
    return relative_error(image.detach(), truth) < share


def has_gradient(tensor):
    return tensor.grad.isfinite().all() and tensor.grad.abs().sum() > 0


def is_water(values, share):
    return values.mean() == pytest.approx(ct.WATER, rel=share)


def egg_is_found(result, **_):
    kinds = {finding.kind for finding in result.findings}
    assert result.scan.offset == pytest.approx(2.3, abs=0.1) and kinds == {"found", "mended"}
    grid, middle = ct.Grid(result.grid.shape[1:], result.grid.spacing), result.image[31]
    void, plastic = (middle[ct.evaluation.disc(grid, (-4, y), 1)].mean() for y in (2, -2))
    return abs(void) < 0.005 and plastic == pytest.approx(0.06, rel=0.03)


CLAIMS = {
    "README": lambda result, mu, y, **_: is_near(result.image, mu, 0.1) and has_gradient(y),
    "running": lambda A, scan, **_: Path("out/report.png").exists() and A.scan == scan,
    "corrections": lambda mask, **_: (~mask).any(0).nonzero().tolist() == [[40]],
    "hardening": lambda before, after, counts, **_: (
        after[50:78, 24:104].std() < 0.1 * before[50:78, 24:104].std() and counts.max() > 9e5
    ),
    "methods": lambda image, robust, mu, **_: is_near(image, mu, 0.15) and is_near(robust, mu, 0.3),
    "prior": lambda image, truth, prior, **_: (
        is_near(image, truth, 0.15) and has_gradient(prior.taps)
    ),
    "solvers": lambda solution, own, bounded, x, **_: (
        bounded.min() == 0
        and bounded.max() <= 0.04
        and solution.converged.all()
        and is_near(solution.value, x, 0.1)
        and is_near(own, x, 0.2)
    ),
    "noise": lambda y, y_low, p, image, mu, **_: (
        (y_low - p).std() / (y - p).std() == pytest.approx(2, rel=0.1) and is_near(image, mu, 0.2)
    ),
    "cone": lambda volume, **_: is_water(volume[20:28, 28:36, 28:36], 0.02),
    "orbits": lambda volume, **_: is_water(volume[22:26, 28:36, 30:38] * ct.WATER / 0.02, 0.05),
    "motion": lambda before, after, phantom, grid, **_: is_near(
        after, truth := phantom.image(grid), 0.6 * relative_error(before, truth)
    ),
    "helical": lambda volume, **_: is_water(volume[:, 28:36, 28:36], 0.01),
    "evaluation": lambda area, ttf, index, **_: (
        0.7 < area.low < area.value < area.high < 1
        and ttf.center == pytest.approx((30.7, 0), abs=0.05)
        and 5.5 < index < 7
    ),
    "learning": lambda model, denoised, deviation, truth, **_: (
        has_gradient(model.log_beta) and is_near(denoised, truth, 0.3) and deviation.min() > 0
    ),
    "development": lambda LogCosh, **_: issubclass(LogCosh, ct.Penalty),
    "scanner": egg_is_found,
    "beta": lambda errors, best, chosen_error, **_: (
        min(errors) < best < max(errors) and chosen_error < 1.1 * errors[best]
    ),
    "training": lambda before, after, test_truth, **_: is_near(
        after, test_truth, 0.7 * relative_error(before, test_truth)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_a_pages_code_runs(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    path, names = ROOT / page, {"__name__": "manual"}
    for code in BLOCK.findall(path.read_text()):
        exec(compile(code, page, "exec"), names)
    if path.parent.name == "tutorials":
        picture = Path(f"{path.stem}.png")
        assert picture.exists()
        if request.config.getoption("--redraw"):
            shutil.copy(picture, path.parent)
    assert CLAIMS[path.stem](**names)
