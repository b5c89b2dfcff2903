"""Our values and configs inside a user's own Hydra application."""

import inspect
from importlib.resources import files

import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from support import HEAD_SCAN, head_sinograms

import torchct as ct

GRID, NOISE = ct.Grid((12, 12), 20.0), ct.ExponentialNoise(1e-4)
METHODS = sorted(
    p.name.removesuffix(".yaml") for p in (files("torchct.configs") / "method").iterdir()
)


@pytest.mark.parametrize("convert", ["none", "partial", "object", "all"])
def test_geometries_and_solvers_pass_through_instantiate(convert):
    def made(name, **arguments):
        return instantiate({"_target_": f"torchct.{name}", "_convert_": convert}, **arguments)

    for scan in HEAD_SCAN, ct.ge_scanner(8, 0.25):
        for module in made("Projector", scan=scan, grid=GRID), made("FBP", scan=scan, grid=GRID):
            assert (module.scan, module.grid) == (scan, GRID)
    helix = ct.philips_scanner()
    assert (
        made("WedgeFBP", scan=helix, grid=GRID).scan
        == made("SliceRebinning", scan=helix).scan
        == helix
    )
    for solver in ct.ConjugateGradient(1e-3), ct.CoordinateDescent(0, 5), ct.BandedCholesky():
        assert made("ICMPWLS", noise=NOISE, solver=solver).solver == solver
    assert made("ParallelBeam", angles=[0.0, 1.0], channels=4) == ct.ParallelBeam([0.0, 1.0], 4)
    assert made("Grid", shape=[12, 12], spacing=20) == GRID
    assert made("Crosstalk", kernel=torch.eye(3).tolist()).kernel.trace() == 3


@pytest.mark.parametrize("name", sorted({*METHODS} - {"auto"}))
def test_a_shipped_method_config_works_in_another_application(tmp_path, name):
    (tmp_path / "app.yaml").write_text(
        f"defaults: [method: {name}, _self_]\nhydra:\n  searchpath: [pkg://torchct.configs]\n"
    )
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        config = compose("app").method
    offered = {"scan": HEAD_SCAN, "grid": GRID, "noise": NOISE}
    offered["projector"] = ct.Projector(HEAD_SCAN, GRID)
    offered["likelihood"] = ct.PoissonCounts(1e4)
    named = inspect.signature(getattr(ct, config._target_.removeprefix("torchct."))).parameters
    method = instantiate(config, **{key: offered[key] for key in offered if key in named})
    y = head_sinograms(3) / 10
    result = method(1e4 * (-y).exp() if method.needs.counts else y)
    assert result.shape == ((3, *GRID.shape) if method.needs.gives == "image" else y.shape)
    assert result.isfinite().all() and result.mean() > 0
