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
from torchct.io.contents import Options
from torchct.io.reading import read


def pipeline_for(config: DictConfig) -> Pipeline:
    acquisition = _acquire(config)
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
    implied = (
        "counts"
        if config.read.flats
        else "image"
        if config.read.units or config.read.spacing
        else None
    )
    contents = replace(contents, kind=config.read.kind or implied or contents.kind)
    if contents.kind == "image":
        return scan_image(config, Geometry(config.geometry, options), name, contents)
    return measured(config, Geometry(config.geometry, options, contents), name, contents, options)
