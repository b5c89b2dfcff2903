"""The table of formats, which decides what a file is, and which the docs and messages list."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from torchct.io.contents import Contents, Options
from torchct.io.dicom.ctpd import holds_views, read_ctpd
from torchct.io.dicom.series import is_dicom
from torchct.io.dicom.volumes import read_dicom, read_dicom_series
from torchct.io.formats.hdf5 import is_hdf5, read_hdf5
from torchct.io.formats.matlab import read_matlab
from torchct.io.formats.named_arrays import interpret
from torchct.io.formats.nifti import is_nifti, read_nifti
from torchct.io.formats.numpy_files import read_npy, read_npz
from torchct.io.formats.pictures import is_picture, read_picture
from torchct.io.formats.spreadsheets import read_text_table
from torchct.io.formats.text import is_table, text_start
from torchct.io.formats.tiff import is_tiff, read_tiff
from torchct.io.links import Links
from torchct.io.scanners.helsinki import is_helsinki, read_helsinki
from torchct.io.scanners.nexus import layouts_in, read_nexus
from torchct.io.scanners.nikon import is_nikon, one_for_each_scan, read_nikon
from torchct.io.scanners.rtk import is_rtk, read_rtk
from torchct.io.scanners.skyscan import is_skyscan, read_skyscan, without_copies
from torchct.io.scanners.waygate import is_waygate, read_waygate
from torchct.io.scanners.zeiss import is_ole, read_zeiss, scans_among

# These say what real data a reader has been tried on.
WHOLE, HEADER, NEITHER = "a whole real scan", "a real header only", "neither"


@dataclass
class Probe:
    """A file, as far as it takes to tell its format."""

    path: Path
    options: Options

    @cached_property
    def start(self) -> bytes:
        return start_of(self.path)

    @cached_property
    def text(self) -> str:
        return text_start(self.path)


@dataclass(frozen=True)
class Format:
    """A row of the table.

    Attributes:
        gives: what comes with the values.
        met: what real files it has been tried on.
        heeds: the options that it has a use for.
        links: whether it leads to other files.
        leads: whether it is a scan's settings, which stand for their folder.
        among: picks those that do so, if a scan leaves several such files.
    """

    name: str
    gives: str
    met: str
    fits: Callable[[Probe], bool]
    read: Callable[[Path, Options], Contents]
    heeds: tuple[str, ...] = ()
    links: bool = False
    leads: bool = False
    among: Callable[[list[Path]], list[Path]] = list


def _read_hdf5(path: Path, options: Options) -> Contents:
    links = Links(path, options)
    contents = interpret(read_hdf5(path, options, links), options)
    return replace(contents, _files=tuple(links.followed))


def _read_matlab(path: Path, options: Options) -> Contents:
    return replace(interpret(read_matlab(path, options), options), _slices_first=False)


# The first that fits is taken.
FORMATS = (
    Format(
        *("NumPy .npy", "nothing", NEITHER),
        lambda file: file.start.startswith(b"\x93NUMPY"),
        lambda path, options: Contents(read_npy(path, options)),
    ),
    Format(
        *("NumPy .npz", "what its names say", NEITHER),
        lambda file: file.start.startswith(b"PK\3\4") and b".npy" in file.start,
        lambda path, options: interpret(read_npz(path, options), options),
        ("key",),
    ),
    Format(
        *("MATLAB", "what its names say; the Helsinki challenge's geometry and grid", WHOLE),
        *(lambda file: file.start.startswith(b"MATLAB"), _read_matlab, ("key",)),
    ),
    Format(
        *("NXtomo and NeXus", "angles, flats, darks, and any pixel size and centre"),
        f"{WHOLE}, cropped; of NXtomo, {HEADER}",
        lambda file: is_hdf5(file.start) and bool(layouts_in(file.path, file.options)),
        *(read_nexus, ("key", "allow_links")),
        links=True,
        leads=True,
    ),
    Format(
        *("HDF5", "Data Exchange's angles, flats and darks; all of our scan file", WHOLE),
        *(lambda file: is_hdf5(file.start), _read_hdf5, ("key", "allow_links")),
        links=True,
    ),
    Format(
        *("DICOM-CT-PD", "a helix, its focal spot, photons, table positions and water", HEADER),
        lambda file: is_dicom(file.start) and holds_views([file.path]),
        lambda path, options: read_ctpd([path], options),
    ),
    Format(
        *("DICOM", "slices or enhanced multi-frame: the grid, the place and the patient", WHOLE),
        *(lambda file: is_dicom(file.start), read_dicom, ("allow_gaps",)),
    ),
    Format(
        *("TIFF", "ImageJ's calibration and spacing", WHOLE),
        *(lambda file: is_tiff(file.start), read_tiff),
    ),
    Format(
        "PNG, JPEG and BMP", "nothing", NEITHER, lambda file: is_picture(file.start), read_picture
    ),
    Format(
        *("Zeiss .txrm", "a cone or a parallel beam, the flats, and each view's shifts"),
        "a real file of seven views",
        *(lambda file: is_ole(file.start), read_zeiss),
        leads=True,
        among=scans_among,
    ),
    Format("NIfTI", "the grid and the place", WHOLE, lambda file: is_nifti(file.path), read_nifti),
    Format(
        *("Nikon .xtekct", "a cone, the level of air and a grid", HEADER),
        *(lambda file: is_nikon(file.text), read_nikon, ("allow_links",)),
        links=True,
        leads=True,
        among=one_for_each_scan,
    ),
    Format(
        *("Bruker SkyScan .log", "a cone and the level of air", HEADER),
        *(lambda file: is_skyscan(file.text), read_skyscan),
        links=True,
        leads=True,
        among=without_copies,
    ),
    Format(
        *("Waygate .pca", "a cone and the level of air", HEADER),
        *(lambda file: is_waygate(file.text), read_waygate),
        links=True,
        leads=True,
    ),
    Format(
        *("Helsinki .txt", "a cone", NEITHER),
        *(lambda file: is_helsinki(file.text), read_helsinki),
        links=True,
        leads=True,
    ),
    Format(
        *("RTK .xml", "a cone or a parallel beam, in RTK's coordinates", HEADER),
        *(lambda file: is_rtk(file.text), read_rtk, ("projections", "allow_links")),
        links=True,
        leads=True,
    ),
    Format(
        *("text tables", "a column that is titled as angles", NEITHER),
        *(lambda file: is_table(file.path), read_text_table, ("decimal",)),
    ),
)


def start_of(path: Path) -> bytes:
    with path.open("rb", buffering=0) as file:
        return file.read(1024)


def format_of(path: Path, options: Options) -> Format | None:
    probe = Probe(path, options)
    return next((known for known in FORMATS if known.fits(probe)), None)


def what_we_read() -> str:
    return f"torchct reads {', '.join(known.name for known in FORMATS)}"


def read_dicom_files(paths: Sequence[Path], options: Options) -> Contents:
    """Read DICOM data that have one file for each slice or view."""
    contents = (read_ctpd if holds_views(paths) else read_dicom_series)(paths, options)
    return replace(contents, _heeds=("series", *["allow_gaps"] * (contents.kind == "image")))
