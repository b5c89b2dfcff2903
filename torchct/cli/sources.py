"""From the config's input to the pipeline that reconstructs it."""

from dataclasses import fields, replace
from pathlib import Path

from omegaconf import DictConfig

from torchct._checks import one_of
from torchct.cli.acquisition import Acquisition
from torchct.cli.geometry import Geometry
from torchct.cli.helical import WedgePipeline, rebinned
from torchct.cli.measured import measured
from torchct.cli.pipeline import Pipeline
from torchct.cli.simulated import scan_image, scan_phantom
from torchct.io.contents import Options, reading
from torchct.io.reading import read

_PIXEL_BYTES = 128  # that the kernels' lanes and tables take


def pipeline_for(config: DictConfig) -> Pipeline:
    acquisition = _acquire(config)
    with reading("the grid"):
        Options(max_gigabytes=config.read.max_gigabytes).check_size(
            acquisition.grid.shape, _PIXEL_BYTES
        )
    if acquisition.helix is None:
        return Pipeline(config, acquisition)
    one_of("helical.reconstruction", config.helical.reconstruction, ("wedge", "rebin"))
    if config.helical.reconstruction == "wedge":
        return WedgePipeline(config, acquisition, acquisition.helix)
    return Pipeline(config, rebinned(config, acquisition, acquisition.helix))


def _acquire(config: DictConfig) -> Acquisition:
    settings = {field.name: config.read[field.name] for field in fields(Options)}
    options = Options(**settings)
    if config.input is None:
        return scan_phantom(config, Geometry(config.geometry, options))
    one_of("read.kind", config.read.kind, (None, "image", "sinogram", "counts"))
    name, contents = Path(str(config.input)).absolute().name, read(str(config.input), **settings)
    contents = replace(contents, kind=_stated_kind(config.read) or contents.kind)
    if contents.kind == "image":
        return scan_image(config, Geometry(config.geometry, options), name, contents)
    return measured(config, Geometry(config.geometry, options, contents), name, contents, options)


def _stated_kind(settings: DictConfig) -> str | None:
    if settings.kind is None and settings.flats:
        return "counts"
    if settings.kind is None and (settings.units or settings.spacing):
        return "image"
    return settings.kind
