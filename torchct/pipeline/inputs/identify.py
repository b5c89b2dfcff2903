"""Settling what the input is, the order of its axes, and its geometry."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torchct._checks import one_of
from torchct._findings import doubt, note
from torchct._memory import check_memory
from torchct._parameters import check_finite
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.presets import flat_panel, ge_scanner, philips_scanner
from torchct.geometry.volumetric import AnyGrid, AnyScan
from torchct.io.axes import has_a_file_for_each_view, is_pictures, with_image_axes, with_scan_axes
from torchct.io.contents import Contents
from torchct.io.placement import moved
from torchct.io.plausibility import check_unlabelled, is_brightest_at_ends, why_no_line_integrals
from torchct.io.rearranging import during, flipped
from torchct.pipeline.config.settings import Settings
from torchct.pipeline.inputs.geometry import KnownGeometry
from torchct.pipeline.inputs.limits import PIXEL_BYTES
from torchct.pipeline.inputs.missing import check_complete
from torchct.pipeline.inputs.read import Source
from torchct.pipeline.inputs.views import geometry_during, range_of, scan_during
from torchct.pipeline.orbit import Orbit, orbit_of

# The width in mm of a grid that holds each.
_PHANTOMS = {"shoulder": 440.0, "shepp_logan": 256.0, "qa_cylinder": 256.0, "rod_oval": 440.0}
_THORAX_GRID = Grid((512, 512), 0.8)
_TOP_FIRST = "The first row of each picture was taken as its top, as read.flip says."
_FROM_BEHIND = (
    " If they are seen from behind the panel, as Nikon's and SkyScan's are, the volume is a mirror"
    " image: take read.flip=[rows,channels]."
)


@dataclass(frozen=True)
class Subject:
    """What is to be reconstructed, with its kind, axes and geometry settled.

    Attributes:
        kind: "phantom" or "image", to be scanned; or "sinogram" or "counts", as measured.
        contents: with its axes in our order, and an image's units.
        own_grid: where the image lies, or what a file suggests.
    """

    name: str
    kind: str
    scan: AnyScan
    geometry: KnownGeometry
    contents: Contents | None
    own_grid: AnyGrid | None

    @property
    def is_simulated(self) -> bool:
        return self.kind in ("phantom", "image")

    @cached_property
    def orbit(self) -> Orbit:
        return orbit_of(self.scan, self.count)

    @property
    def count(self) -> int:
        """The number of the input's rows, or of a stack's slices."""
        return (1, *(self.contents or self.scan).shape)[-3]

    @property
    def is_stack(self) -> bool:
        return self.orbit.has_depth or len((self.contents or self.scan).shape) == 3


def identify(source: Source, settings: Settings) -> Subject:
    if source.contents is None:
        return _phantom(source.geometry, settings)
    contents = replace(source.contents, kind=settings.read.stated_kind or source.contents.kind)
    if contents.kind == "image":
        return _image(source.name, contents, source.geometry, settings)
    return _measured(source, contents, settings)


def _phantom(geometry: KnownGeometry, settings: Settings) -> Subject:
    one_of("phantom", settings.phantom, [*_PHANTOMS, "thorax"])
    given = geometry if settings.scan is None else geometry.upon(settings.scan)
    name = "thorax" if given.is_panel or given.beam == "helical" else settings.phantom
    scanner = flat_panel if given.is_panel else philips_scanner if name == "thorax" else ge_scanner
    geometry = given if given.beam == "vector" else geometry.upon(settings.scan or scanner())
    if name == "thorax" and not (geometry.is_panel or geometry.beam == "helical"):
        raise ValueError(
            "The thorax phantom is for helical scans and cones: leave out the geometry."
        )
    grid = _THORAX_GRID if name == "thorax" else Grid((512, 512), _PHANTOMS[name] / 512)
    return Subject(name, "phantom", geometry.scan(), geometry, None, geometry.grid or grid)


def _image(name: str, contents: Contents, geometry: KnownGeometry, settings: Settings) -> Subject:
    contents = with_image_axes(contents, settings.read.axes)
    spacing = settings.read.spacing or (contents.grid and contents.grid.spacing)
    if not spacing:
        raise ValueError(f"{name} does not give its pixels' size. State read.spacing, in mm.")
    grid = Grid((contents.shape[-2], contents.shape[-1]), spacing)
    contents = _at_stated_size(contents, grid)
    check_memory(name, grid.shape, PIXEL_BYTES, settings.read.max_gigabytes, "Shrink it")
    check_finite(name, middle := _middle(contents))
    units = settings.read.units or contents.units
    if units not in (None, "hu", "attenuation"):
        raise ValueError(
            f"{name} gives its values as {units}, not HU, so it cannot be scanned. If they are HU"
            " after all, state read.units=hu."
        )
    if units is None and not -4000 < middle.min() < -500:  # Only air shows what the values are.
        raise ValueError(
            f"The image's values run from {middle.min():.4g} to {middle.max():.4g}, with no air at"
            " -1000. State read.units=hu, or read.units=attenuation for 1/mm; or if it is a scan,"
            " read.kind=sinogram."
        )
    stated, scanner = geometry.beam, flat_panel if geometry.is_panel else ge_scanner
    geometry = geometry if stated == "vector" else geometry.upon(settings.scan or scanner())
    if "helical" in (stated, geometry.beam):
        raise ValueError("An image is scanned slice by slice. Only phantom=thorax can be helical.")
    contents = replace(contents, units=units or "hu")
    if not geometry.is_panel:
        return Subject(name, "image", geometry.scan(), geometry, contents, grid)
    place, shape = contents.placement, (1, *contents.shape)[-3:]
    if place and place.heights is not None:
        raise ValueError(f"A cone cannot scan {name}, whose slices have gaps between them.")
    thickness = place.slice_spacing if place else geometry.settings.slice_spacing
    volume = VolumeGrid(shape, spacing, thickness)
    return Subject(name, "image", geometry.scan(), geometry, contents, volume)


def _at_stated_size(contents: Contents, grid: Grid) -> Contents:
    """Give the pixels the size in read.spacing, and leave the slices where they are."""
    place, own = contents.placement, contents.grid
    if place is None or own is None or own == grid:
        return contents
    if own.shape != grid.shape:  # read.axes has made other planes the slices
        return replace(contents, placement=None)
    return replace(contents, placement=moved(place, own, grid))


def _measured(source: Source, contents: Contents, settings: Settings) -> Subject:
    name, given = source.name, settings.scan
    if contents.scan is None:  # A picture's size says nothing of the result's.
        contents = replace(contents, grid=None, placement=None)
    elif len(contents.scan.shape) == 3 and contents.scan.shape[1] == 1:
        raise ValueError(f"{name} is a single view. Give the folder that holds the whole series.")
    is_bare = settings.read.kind is None and contents.scan is None and contents.kind != "counts"
    contents, stated = _with_axes(contents, source, settings), source.geometry
    if settings.views is not None:
        views = range_of("views", settings.views, count := contents.shape[-2])
        stated, given = geometry_during(stated, views, count), scan_during(given, views, count)
        contents = during(contents, views)
    contents = flipped(contents, settings.read.flip) if settings.read.flip else contents
    geometry = _known(stated, given, contents)
    if geometry.is_in_channels:
        doubt(
            f"{name} gives no pixel size, so lengths are in channels, and attenuation is per"
            " channel. State geometry.channel_pitch for mm."
        )
        name = f"{name} (1 mm stands for one channel)"
    scan = geometry.scan(contents.shape)
    if is_pictures(contents) and contents.shape[0] > 1:
        _say_which_way_up(settings)
    kind = _kind_of_bare(contents, settings) if is_bare else contents.kind or "sinogram"
    return Subject(name, kind, scan, geometry, contents, geometry.grid or contents.grid)


def _known(stated: KnownGeometry, given: AnyScan | None, contents: Contents) -> KnownGeometry:
    geometry = stated.upon(given) if given else stated.upon_input(contents)
    has_no_pitch = geometry.beam == "parallel" and "channel_pitch" not in geometry.keys
    return geometry.in_channels() if contents.angles is not None and has_no_pitch else geometry


def _with_axes(contents: Contents, source: Source, settings: Settings) -> Contents:
    # A time series's angles may span too much to show their unit, so they wait to be cut.
    is_cut = settings.views is not None and contents.angles is not None
    whole = replace(contents, angle_unit="degrees") if is_cut else contents
    geometry = _known(source.geometry, settings.scan, whole)
    rows, views, channels = geometry.sizes()
    if geometry.is_panel and source.flats and source.flats[0].ndim > 1:
        rows = rows or source.flats[0].shape[-2]
    if settings.views is not None and views not in contents.shape:  # It counts those taken.
        views = None
    check_complete(contents, geometry, settings, (rows, views, channels))
    if not geometry.keys:
        geometry.scan(contents.shape)  # says what is missing
    return with_scan_axes(contents, settings.read.axes, (rows, views, channels))


def _say_which_way_up(settings: Settings) -> None:
    if "rows" in settings.read.flip:
        note("found", _TOP_FIRST + _FROM_BEHIND * ("channels" not in settings.read.flip))
    else:
        note(
            "found",
            "The first row of each picture was taken as its lowest. If it is the top, the volume is"
            " upside down and a mirror image: add read.flip=[rows].",
        )


def _kind_of_bare(contents: Contents, settings: Settings) -> str:
    sample = _middle(contents).nan_to_num(0, 0, 0)
    check_unlabelled(sample)
    if (why := why_no_line_integrals(sample, settings.mask.channels)) is None:
        return contents.kind or "sinogram"
    if not (has_a_file_for_each_view(contents) and is_brightest_at_ends(sample)):
        raise ValueError(why)
    note("found", "The pictures are brightest at their sides, so they were taken for counts.")
    return "counts"


def _middle(contents: Contents) -> Tensor:
    at = (1, *contents.shape)[-3] // 2
    return contents.values(at, at + 1).detach().view(contents.shape[-2:])
