"""RTK's geometry file, with its projections.

RTK turns about its y axis. Its (x, y, z) are our (x, z, -y), and its gantry angle is our angle.
"""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchct.geometry.cone import MOST_ROLL, ConeBeam
from torchct.geometry.scans import ParallelBeam, within_two_turns
from torchct.geometry.vector import VectorBeam
from torchct.io.contents import Contents, Options, Pages, reading
from torchct.io.decoded import DecodedFrames
from torchct.io.formats.metaimage import MetaImage, header_of, is_metaimage, read_metaimage
from torchct.io.formats.text import read_text
from torchct.io.links import Links
from torchct.io.scanners.ini import as_number

_ROOT = "RTKThreeDCircularGeometry"
_MOST_BYTES = 64e6
_LENGTHS = (
    *("SourceToIsocenterDistance", "SourceToDetectorDistance", "RadiusCylindricalDetector"),
    *("ProjectionOffsetX", "ProjectionOffsetY", "SourceOffsetX", "SourceOffsetY"),
)
_TILTS = "InPlaneAngle", "OutOfPlaneAngle"
_WITHIN = 0.05  # cells by which a ray may be off


def is_rtk(text: str) -> bool:
    return f"<{_ROOT}" in text


def read_rtk(path: Path, options: Options) -> Contents:
    values, links = elements_of(path), Links(path, options)
    angles = within_two_turns(np.unwrap(np.radians(values.pop("GantryAngle"))))
    files = _projection_files(path, len(angles), options)
    images = [read_metaimage(file, options, links) for file in files]
    first, array = images[0], _joined(images, files, len(angles), options)
    if (fixed := _constants(values, first)) is None:
        contents = _by_vectors(Contents(array), first, angles, values)
    else:
        plain = _parallel if fixed["SourceToDetectorDistance"] == 0 else _cone
        contents = plain(Contents(array), first, angles, fixed)
    return replace(
        contents,
        kind="sinogram" if first.dtype.kind == "f" else "counts",
        _axes=(1, 0, 2),
        _flips=tuple(axis for axis, step in zip((2, 1), first.steps, strict=True) if step < 0),
        _files=(*links.followed, *files),
    )


def elements_of(path: Path) -> dict[str, np.ndarray]:
    """Return each element's value in every view. A view defaults to the root's value, or 0."""
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"it is over the limit of {_MOST_BYTES / 1e6:g} MB for XML")
    if "<!ENTITY" in (text := read_text(path)):
        raise ValueError("it defines XML entities. Write their values out")
    root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text).lstrip())
    if root.tag != _ROOT or root.get("version") not in ("2", "3"):
        raise ValueError(f"its version is {root.get('version')}, and only 2 and 3 are read")
    common = dict.fromkeys(("GantryAngle", *_LENGTHS, *_TILTS), 0.0) | _numbers(root)
    if not (views := [common | _numbers(view) for view in root.findall("Projection")]):
        raise ValueError("it lists no Projection")
    return {name: np.array([view[name] for view in views]) for name in common}


def _numbers(parent: ElementTree.Element) -> dict[str, float]:
    numbers = {}
    for element in (e for e in parent if e.tag not in ("Projection", "Matrix")):
        text = (element.text or "").strip()
        if element.tag.startswith("Collimation") and (as_number(text) or math.inf) > 1e30:
            continue  # wide open
        if element.tag not in ("GantryAngle", *_LENGTHS, *_TILTS):
            raise ValueError(f"it has a {element.tag[:40]}, which torchct cannot represent")
        if (number := as_number(text)) is None or "," in text:
            raise ValueError(f"its {element.tag} is {text[:20]!r}, which is no number")
        numbers[element.tag] = number
    return numbers


def _constants(values: dict[str, np.ndarray], image: MetaImage) -> dict[str, float] | None:
    """Return the elements' values, if they are those of a `ConeBeam` or a `ParallelBeam`."""
    cell, cell_angle = min(map(abs, image.steps)), math.degrees(2 / max(image.shape[1:]))
    fixed = {}
    for name, each in values.items():
        limit = _WITHIN * (cell_angle if name in _TILTS else cell)
        each = (each + 180) % 360 - 180 if name in _TILTS else each
        fixed[name] = float(np.median(each))
        is_amiss = name in ("OutOfPlaneAngle", "SourceOffsetX") and abs(fixed[name]) > limit
        if is_amiss or np.ptp(each) > 2 * limit:
            return None
    roll, is_raised = abs(math.radians(fixed["InPlaneAngle"])), bool(fixed["SourceOffsetY"])
    if fixed["SourceToDetectorDistance"] == 0:
        return None if roll or is_raised or fixed["RadiusCylindricalDetector"] else fixed
    is_too_rolled = roll > MOST_ROLL or (roll and (is_raised or fixed["RadiusCylindricalDetector"]))
    return None if is_too_rolled else fixed


def _by_vectors(
    views: Contents, image: MetaImage, angles: np.ndarray, values: dict[str, np.ndarray]
) -> Contents:
    from scipy.spatial.transform import Rotation

    near, far, radius = (values[name] for name in _LENGTHS[:3])
    if radius.any():
        raise ValueError(
            "its RadiusCylindricalDetector needs a plain circle, with no tilt and no offset that"
            " changes from view to view"
        )
    if far.any() and not far.all():
        raise ValueError("its SourceToDetectorDistance is 0, for parallel rays, in only some views")
    tilts = (np.radians(values[name]) for name in _TILTS)
    turns = Rotation.from_euler("zxy", np.stack([*tilts, angles], 1)).as_matrix()
    across, up, back = (_world(0)[:3, :3].T @ turns).transpose(2, 0, 1)

    def placed(u: np.ndarray, v: np.ndarray, depth: np.ndarray) -> np.ndarray:
        return u[:, None] * across + v[:, None] * up + depth[:, None] * back

    (u, v), (width, height) = _middle(image, values), map(abs, image.steps)
    source = placed(values["SourceOffsetX"], values["SourceOffsetY"], near)
    scan = VectorBeam(
        *(placed(u, v + values["SourceOffsetY"], near - far), width * across, image.shape[2]),
        **{"source": source} if far.any() else {"direction": -back},
        row_step=height * up,
        rows=image.shape[1],
    )
    return replace(views, scan=scan, _world=_world(0))


def _middle(image: MetaImage, fixed: dict[str, Any]) -> tuple[Any, Any]:
    """Return the middle of the detector, in mm from the central ray."""
    u, v = (image.origin[n] + image.steps[n] * (image.shape[2 - n] - 1) / 2 for n in (0, 1))
    return u + fixed["ProjectionOffsetX"], v + fixed["ProjectionOffsetY"] - fixed["SourceOffsetY"]


def _world(height: float) -> np.ndarray:
    return np.array([[1, 0, 0, 0], [0, 0, 1, height], [0, -1, 0, 0], [0, 0, 0, 1]], float)


def _cone(
    views: Contents, image: MetaImage, angles: np.ndarray, fixed: dict[str, float]
) -> Contents:
    near, far, radius = (fixed[name] for name in _LENGTHS[:3])
    if radius and not math.isclose(radius, far, rel_tol=1e-4):
        raise ValueError("its RadiusCylindricalDetector is not that of an arc about the source")
    (width, height), (u, v) = map(abs, image.steps), _middle(image, fixed)
    scan = ConeBeam(
        *(angles, image.shape[1], image.shape[2], height, width, near, far),
        *("arc" if radius else "flat", u / width, v / height, math.radians(fixed["InPlaneAngle"])),
    )
    return replace(views, scan=scan, _world=_world(fixed["SourceOffsetY"]))


def _parallel(
    views: Contents, image: MetaImage, angles: np.ndarray, fixed: dict[str, float]
) -> Contents:
    (width, height), (u, v) = map(abs, image.steps), _middle(image, fixed)
    return replace(
        views,
        scan=ParallelBeam(angles, image.shape[2], width, u / width),
        _geometry={"slice_spacing": height},
        _world=_world(v - height * (image.shape[1] - 1) / 2),
    )


def _projection_files(path: Path, views: int, options: Options) -> list[Path]:
    """Return the projection files, which RTK's geometry does not name.

    Unless the options name them, they are the files beside it that hold one image for each view.
    """
    if options.projections is not None:
        pattern = Path(options.projections).expanduser()
        if not (files := list(pattern.parent.glob(pattern.name.replace("[", "[[]")))):
            raise ValueError(f"there is no file {pattern}, which read.projections names")
        return _in_order(files)
    images = {}
    for file in sorted(p for p in path.parent.iterdir() if p.is_file() and p.name[0] != "."):
        with file.open("rb") as stream:
            if is_metaimage(stream.read(64)):
                images[file] = [*header_of(file)[0].get("DimSize", "").split(), "1", "1", "1"][2]
    stacks = [file for file, count in images.items() if count == str(views)]
    stacks = [f for f in stacks if "proj" in f.name.lower() or f.stem == path.stem] or stacks
    singles = [file for file, count in images.items() if count == "1"]
    if len(stacks) == 1 or (not stacks and len(singles) == views):
        return stacks or _in_order(singles)
    found = ", ".join(file.name for file in (stacks or list(images))[:4])
    problem = f"are missing: no .mha or .mhd file beside it has {views} images"
    raise ValueError(
        f"its projections {'may be in several files' if stacks else problem}"
        f"{f' ({found})' * bool(found)}. Name them with read.projections"
    )


def _in_order(files: list[Path]) -> list[Path]:
    return sorted(files, key=lambda file: (len(file.name), file.name))


def _joined(
    images: list[MetaImage], files: list[Path], views: int, options: Options
) -> MetaImage | Pages:
    first = images[0]
    if (count := sum(image.shape[0] for image in images)) != views:
        raise ValueError(f"it lists {views} views, but the projections are {count}")
    for image, file in zip(images, files, strict=True):
        with reading(file):
            if (image.shape, image.steps, image.origin) != (first.shape, first.steps, first.origin):
                raise ValueError(f"it differs from {files[0].name} in size, spacing or origin")
    options.check_stream(shape := (views, *first.shape[1:]))
    each = first.shape[0]
    # Read from a copy of each image, so that what it unpacks is not kept.
    pages = Pages(
        shape, lambda n: replace(images[n // each])[n % each], decoded=DecodedFrames(views)
    )
    return first if each == views else pages
