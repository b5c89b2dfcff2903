"""The geometries and real slices that several experiments use."""

import dataclasses
from pathlib import Path

from omegaconf import DictConfig
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

import torchct as ct
from torchct.phantoms import Ellipsoid, VolumePhantom

HU = ct.WATER / 1000  # in 1/mm
PELVIS_SLICE = "colonography/singles/1-331.dcm"
BODY = VolumePhantom(
    [
        Ellipsoid(1000 * HU, (2, -1, 1), (105, 85, 100), 0.3),
        Ellipsoid(-800 * HU, (-40, 10, -10), (30, 40, 50)),
        Ellipsoid(1000 * HU, (45, 15, 30), (20, 20, 20)),
        Ellipsoid(1500 * HU, (0, 55, 0), (10, 10, 60)),
        Ellipsoid(100 * HU, (10, -40, 0), (12, 12, 12)),
    ]
)


def ge_geometry(size: int, width: float = 440.0) -> tuple[ct.FanBeam, ct.Grid]:
    """The GE scanner, with its views and channels in proportion to a grid of `size` pixels."""
    scale = size / 512
    detector = {"channels": 2 * round(444 * scale), "channel_pitch": 1.0239 / scale}
    scan = dataclasses.replace(ct.ge_scanner(8 * round(123 * scale)), **detector)  # type: ignore[arg-type]
    return scan, ct.Grid((size, size), width / size)


def cone_geometry(size: int, views: int | None = None) -> tuple[ct.ConeBeam, ct.VolumeGrid]:
    """A cube of 256 mm, with offsets of a fraction of a cell."""
    cells = size, size, 512 / size, 512 / size
    scan = ct.ConeBeam(views or 360 * size // 256, *cells, 768.0, 1536.0, "flat", 0.3, -0.2)
    return scan, ct.VolumeGrid((size,) * 3, 256 / size)


def in_water(image: Tensor, margin: int) -> Tensor:
    """The pixels of a phantom's image that have only water within `margin` pixels."""
    other = (image - ct.WATER).abs() > HU
    return max_pool2d(other[None].float(), 2 * margin + 1, 1, margin)[0] == 0


def oval_errors(image: Tensor, grid: ct.Grid) -> tuple[float, float, float]:
    """The mean error between the oval's rods and beside them, and the noise between them, in HU."""
    error, (x, height) = (image - ct.phantoms.rod_oval().image(grid)) / HU, grid.coordinates()
    between = error[(x.abs() < 80) & (height.abs() < 20)]
    beside = error[(x.abs() < 80) & (x.abs() > 25) & ((height.abs() - 80).abs() < 15)]
    return between.mean().item(), beside.mean().item(), between.std().item()


def data_file(config: DictConfig, name: str) -> Path:
    if not (path := Path(config.data) / name).exists():
        raise SystemExit(f"{path} is missing. Set data= or TORCHCT_DATA: see docs/development.md.")
    return path


def patient(path: Path, size: int) -> Tensor:
    """A slice or a volume of the colonography scan, in 1/mm, averaged down to `size` pixels."""
    image = ct.from_hounsfield(ct.io.read(path).values())
    smaller = interpolate(image.view(-1, 1, *image.shape[-2:]), (size, size), mode="area")
    return smaller.view(*image.shape[:-2], size, size)


def pelvis_slice(config: DictConfig) -> Tensor:
    return patient(data_file(config, PELVIS_SLICE), config.size)


def finely_projected(image: Tensor, scan: ct.FanBeam, grid: ct.Grid) -> tuple[Tensor, Tensor]:
    """Line integrals and their truth, by strips on a grid twice as fine.

    A solver that meets its own projector is flattered.
    """
    fine = interpolate(image[None, None], scale_factor=2, mode="bicubic")[0].relu()
    A = ct.Projector(scan, ct.Grid((fine.shape[1], fine.shape[2]), grid.spacing / 2), "strip")
    return A(fine[0]), avg_pool2d(fine, 2)[0]
