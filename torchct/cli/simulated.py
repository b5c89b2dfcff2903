"""Scans simulated from an image or a phantom."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchct import phantoms
from torchct._checks import count, one_of
from torchct._parameters import check_finite, check_positive
from torchct.cli.acquisition import Acquisition, CountChain, Slices, all_at_once, stated_noise
from torchct.cli.geometry import Geometry, grid_from
from torchct.cli.settling import image_units, with_image_axes
from torchct.geometry.grid import Grid
from torchct.geometry.presets import ge_scanner, philips_scanner
from torchct.geometry.scans import Scan
from torchct.io.contents import Contents
from torchct.io.placement import Placement
from torchct.methods.streaming import stream_views
from torchct.noise.dose import derived_seed, noise_at_dose
from torchct.noise.models import ExponentialNoise
from torchct.operators.projector import Projector
from torchct.units import from_hounsfield

# Each phantom, and the width in mm of a grid that holds it.
_PHANTOMS = {
    "shoulder": (phantoms.shoulder, 440.0),
    "shepp_logan": (phantoms.shepp_logan, 256.0),
    "qa_cylinder": (phantoms.qa_cylinder, 256.0),
    "rod_oval": (phantoms.rod_oval, 440.0),
}

_Exact = Callable[[int, int], tuple[Tensor, Tensor | None]]  # line integrals, and the truth


def scan_phantom(config: DictConfig, geometry: Geometry) -> Acquisition:
    if config.phantom == "thorax" or geometry.beam == "helical":
        return _scan_thorax(config, geometry)
    one_of("phantom", config.phantom, [*_PHANTOMS, "thorax"])
    make, width = _PHANTOMS[config.phantom]
    geometry.fall_back_on(ge_scanner())
    scan, grid = geometry.scan(), grid_from(config.grid, Grid((512, 512), width / 512))
    load, noise = _noisy(
        config, scan, 1, lambda *_: (make().sinogram(scan)[None], make().image(grid)[None])
    )
    placement = Placement.centred(grid, grid.spacing)
    return Acquisition(f"{config.phantom} phantom", scan, grid, 1, load, False, placement, noise)


def _scan_thorax(config: DictConfig, geometry: Geometry) -> Acquisition:
    geometry.fall_back_on(philips_scanner())
    if geometry.beam != "helical":
        raise ValueError("The thorax phantom is for helical scans: leave out the geometry.")
    helix = geometry.scan()
    grid = grid_from(config.grid, Grid((512, 512), 0.8))
    phantom = phantoms.thorax()
    load, noise = _noisy(
        config, helix.fan(), helix.rows, lambda *_: (phantom.projections(helix), None)
    )
    load, placement = all_at_once(load, helix.rows), Placement.centred(grid, helix.row_width)
    name, fan = "thorax phantom", helix.fan()
    acquisition = Acquisition(name, fan, grid, helix.rows, load, True, placement, noise, helix)
    return replace(acquisition, truth_at=partial(phantom.volume, grid, oversample=2))


def scan_image(
    config: DictConfig, geometry: Geometry, name: str, contents: Contents
) -> Acquisition:
    contents = with_image_axes(contents, config.read.axes)
    spacing = config.read.spacing or (contents.grid and contents.grid.spacing)
    if not spacing:
        raise ValueError(f"{name} does not give its pixels' size. State read.spacing, in mm.")
    own_grid = Grid((contents.shape[-2], contents.shape[-1]), spacing)
    total = (1, *contents.shape)[-3]
    middle = contents.values(total // 2, total // 2 + 1)
    check_finite(name, middle)
    units = image_units(config.read.units or contents.units, middle)
    if geometry.beam == "helical":
        raise ValueError("An image is scanned slice by slice. Only phantom=thorax can be helical.")
    geometry.fall_back_on(ge_scanner())
    scan, grid = geometry.scan(), grid_from(config.grid, own_grid)
    projector = Projector(scan, own_grid, config.projector.model)

    def exact(first: int, last: int) -> tuple[Tensor, Tensor | None]:
        image = contents.values(first, last).view(-1, *own_grid.shape)
        check_finite(name, image)
        image = from_hounsfield(image, config.water) if units == "hu" else image
        return projector(image), image if grid == own_grid else None

    load, noise = _noisy(config, scan, total, exact)
    placement = geometry.placement(contents, own_grid, grid)
    return Acquisition(name, scan, grid, total, load, len(contents.shape) == 3, placement, noise)


def _noisy(
    config: DictConfig, scan: Scan, total: int, exact: _Exact
) -> tuple[Callable[[int, int], Slices], ExponentialNoise]:
    """Each slice has its own seed, so that its noise does not depend on how the work is split."""
    dose, seed = config.dose, count("seed", config.seed, least=0)
    at_dose = noise_at_dose(scan, dose.photons, dose.bowtie_edge)
    noise = stated_noise(config.noise) or ExponentialNoise(at_dose.f, config.noise.eta)

    def generator(*place: int) -> torch.Generator:
        return torch.Generator().manual_seed(derived_seed(seed, *place))

    def gaussian(first: int, last: int) -> Slices:
        p, truth = exact(first, last)
        noisy = [noise.sample(one, generator(n)) for n, one in enumerate(p, first)]
        return Slices(torch.stack(noisy), truth=truth)

    flaws = dose.sigma, dose.gain_error, config.detector.crosstalk, config.detector.hardening
    if not (any(flaws) or config.counts or config.noise.weights != "model"):
        return gaussian, noise

    check_positive("dose.gain_error", dose.gain_error, may_be_zero=True)
    gain = (dose.gain_error * torch.randn(total, 1, scan.channels, generator=generator(0, 1))).exp()
    chain = CountChain(config, gain / torch.as_tensor(at_dose.f).float(), dose.sigma)

    def counted(first: int, last: int) -> Slices:
        p, truth = exact(first, last)
        together = len(p) if chain.crosstalk else 1
        for n in range(0, len(p), together):
            detector = chain.detector(slice(first + n, first + n + together))
            random = generator(first + n)
            p[n : n + together] = stream_views(
                partial(detector.sample, generator=random), p[n : n + together], overlap=0
            )
        return replace(chain(p, slice(first, last)), truth=truth)

    load = all_at_once(counted, total) if chain.crosstalk else counted
    return load, stated_noise(config.noise) or chain.noise()
