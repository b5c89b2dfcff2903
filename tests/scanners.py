"""Scanners' files of one lopsided body, projected without torchct's geometry."""

import h5py
import nibabel as nib
import numpy as np
import pytest
import tifffile
from helpers.ctpd import chords
from ole import write_ole

BALL = 9.0, -5.0, 4.0
BODY = [(0.02, (1, 2, 0), (22, 17, 300)), (0.04, BALL, (4, 4, 4))]
ROWS, CHANNELS, PITCH, NEAR, FAR = 24, 56, 2.0, 200.0, 400.0
DEGREES = np.arange(60) * 6.0


def turned(points, degrees):
    """Anticlockwise about z, (views, ...)."""
    angle = np.radians(degrees).reshape(-1, *[1] * (points.ndim - 1))
    x, y, z = np.moveaxis(points, -1, 0)
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack(np.broadcast_arrays(x * cos - y * sin, x * sin + y * cos, z), -1)


def radiographs(clockwise, axis=0.0, level=0.0, is_parallel=False, body=BODY, lean=0.0):
    """As the source sees the sample, turned from above by these degrees, with the top row first.

    The central ray meets the picture so many pixels to the right of its middle, and below it.
    The axis's top may `lean` away from the source by some degrees.
    """
    right = (np.arange(CHANNELS) - (CHANNELS - 1) / 2 - axis) * PITCH
    up = ((ROWS - 1) / 2 + level - np.arange(ROWS))[:, None] * PITCH
    cells = np.stack(np.broadcast_arrays(right, FAR - NEAR, up), -1)
    source = np.array([[[0, -NEAR, 0]]])
    if is_parallel:
        cells = cells / 2
        source = cells - (0, FAR, 0)
    cos, sin = np.cos(np.radians(lean)), np.sin(np.radians(lean))
    own = np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
    return chords(body, turned(source @ own, clockwise), turned(cells @ own, clockwise))


def from_behind(pictures):
    return pictures[..., ::-1]


def counted(p, air):
    return np.random.default_rng(0).poisson(air * np.exp(-p)).astype("u2")


def frames(folder, prefix, pictures, first=1, digits=4):
    for n, picture in enumerate(pictures, first):
        tifffile.imwrite(folder / f"{prefix}{n:0{digits}}.tif", picture)


def ini(path, sections):
    lines = [
        line
        for name, keys in sections.items()
        for line in (f"[{name}]", *(f"{k}={v}" for k, v in keys.items() if v is not None))
    ]
    path.write_text("\r\n".join(lines) + "\r\n")
    return path


def nikon(folder, degrees=DEGREES + 30, seen=(), **changes):
    frames(folder, "s 1_", counted(from_behind(radiographs(degrees, 1.5, **dict(seen))), 6e4))
    keys = {"Name": "s 1", "InputSeparator": "_", "SrcToObject": NEAR, "SrcToDetector": FAR}
    keys |= {"DetectorPixelsX": CHANNELS, "DetectorPixelsY": ROWS, "WhiteLevel": 60000.0}
    keys |= {"DetectorPixelSizeX": PITCH, "DetectorPixelSizeY": PITCH, "Units": "mm"}
    keys |= {"Projections": len(degrees), "InitialAngle": 30, "AngularStep": 6}
    keys |= {"VoxelsX": 52, "VoxelsY": 50, "VoxelsZ": 20}
    keys |= {f"VoxelSize{axis}": 1.0 for axis in "XYZ"}
    return ini(folder / "s 1.xtekct", {"XTekCT": keys | changes, "Xrays": {"XraykV": 90}})


def skyscan(folder, seen=(), **changes):
    way = {"CC": -1, "CW": 1}[changes.get("Rotation Direction", "CC")]
    views = radiographs(way * DEGREES, **{"axis": -1, "level": 2} | dict(seen))
    pictures = counted(from_behind(views), 57000)
    frames(folder, "bone_", pictures, first=0)
    tifffile.imwrite(folder / "bone_arc.tif", pictures[0])
    keys = {"Filename Prefix": "bone_", "Number Of Files": 61, "Number Of Rows": ROWS}
    keys |= {"Number of Columns": CHANNELS, "Optical Axis (line)": 13.5, "Camera binning": "2x2"}
    keys |= {"Object to Source (mm)": NEAR, "Camera to Source (mm)": FAR, "Depth (bits)": 16}
    keys |= {"Image Pixel Size (um)": 1000.0, "Rotation Step (deg)": "6.000"}
    keys |= {"Rotation Direction": "CC", "Reference Intensity": 57000}
    keys |= {"Scanning Trajectory": "ROUND", "Number of connected scans": 1}
    system = {"Scanner": "SkyScan1172", "Camera Pixel Size (um)": 1000.0}
    return ini(folder / "bone_.log", {"System": system, "Acquisition": keys | changes})


def helsinki(folder, seen=(), **changes):
    degrees = np.append(DEGREES, 360)
    air = 9000 * (1 + 0.1 * np.sin(np.arange(61.0)))[:, None, None]
    frames(folder, "nut_", counted(radiographs(degrees, -2, **dict(seen)), air))
    keys = {"DistanceSourceDetector": FAR, "DistanceSourceOffset": 120, "DistanceOffsetSample": 80}
    keys |= {"NumberImages": 61, "AngleFirst": 0, "AngleInterval": 6, "AngleLast": 360}
    keys |= {"PixelSize": PITCH, "Binning": "1x1"}
    return ini(folder / "nut_.txt", {"GENERAL": {"ProjectName": "nut_"}, "REST": keys | changes})


def waygate(folder, seen=(), **changes):
    degrees = np.append(DEGREES + np.sin(DEGREES), 360)
    frames(folder, "plug", counted(radiographs(degrees, 2.5, 1, **dict(seen)), 4793), digits=5)
    lines = "".join(f"{n}\t{angle:.3f}\t4793.0\t0\r\n" for n, angle in enumerate(degrees, 1))
    titles = "datos|x 2 acquisition 2.4.0\r\nImgNr\tRotPos\tMeanGV\tXDShift\r\n"
    (folder / "plug.pcp").write_text(titles + lines)
    keys = {"FDD": FAR, "FOD": NEAR, "VoxelSizeX": 1.0, "VoxelSizeY": 1.0, "CalibValue": 2.5}
    sections = {
        "General": {"Version-pca": 2},
        "Geometry": keys | {"cx": 27.5, "cy": 12.5} | changes,
    }
    sections |= {"CT": {"NumberImages": 60, "RotationSector": 360.0}}
    sections |= {"CalibValue": {"NumberImages": 18}}
    return ini(folder / "plug.pca", sections | {"Image": {"DimX": 56, "DimY": 24, "FreeRay": 4793}})


def zeiss(folder, seen=(), dither=2.0, **changes):
    """The sample turns anticlockwise, and rolling a picture by its shifts would steady it."""
    shifts = np.random.default_rng(1).uniform(-dither, dither, (60, 2))
    views = [
        radiographs(np.array([-angle]), 1.5 - x, y, **dict(seen))[0, ::-1]
        for angle, (x, y) in zip(DEGREES - 180, shifts, strict=True)
    ]
    flat = np.outer(np.linspace(1e4, 3e4, ROWS), np.linspace(1, 1.5, CHANNELS))
    sizes = {"NoOfImages": 60, "ImageWidth": CHANNELS, "ImageHeight": ROWS, "DataType": 5}
    sizes |= {"XrayGeometry": 2 if dict(seen).get("is_parallel") else 1, "AcquisitionMode": 0}
    reals = {"Angles": DEGREES - 180, "PixelSize": 1000, "StoRADistance": [-NEAR] * 60}
    reals |= {"DtoRADistance": [FAR - NEAR] * 60}
    streams = {f"ImageInfo/{key}": np.array(n, "<u4") for key, n in sizes.items()}
    streams |= {f"ImageInfo/{key}": np.array(values, "<f4") for key, values in reals.items()}
    streams |= {f"alignment/{a}-shifts": shifts[:, n].astype("<f4") for n, a in enumerate("xy")}
    streams |= {"ReferenceData/Image": flat.astype("<f4"), "ReferenceData/DataType": np.uint32(10)}
    pictures = enumerate(counted(np.array(views), flat), 1)
    streams |= {f"ImageData1/Image{n}": picture for n, picture in pictures}
    streams |= {key.replace("_", "/"): values for key, values in changes.items()}
    present = {key: values.tobytes() for key, values in streams.items() if values is not None}
    return write_ole(folder / "chip.txrm", present)


def rtk(folder, **changes):
    """RTK turns about y, so the body is laid with its long axis there."""
    body = [(mu, (x, z, -y), (a, c, b)) for mu, (x, y, z), (a, b, c) in BODY]
    u, v = -54 + PITCH * np.arange(CHANNELS) + 1.5, -20 + PITCH * np.arange(ROWS)[:, None] - 2
    angle = np.radians(DEGREES)[:, None, None]
    sin, cos, depth = np.sin(angle), np.cos(angle), NEAR - FAR
    source = NEAR * np.stack([sin, 0 * sin, cos], -1)
    cells = np.stack(np.broadcast_arrays(u * cos + depth * sin, v, depth * cos - u * sin), -1)
    (folder / "p.raw").write_bytes(chords(body, source, cells).astype(">f4").tobytes())
    (folder / "p.mhd").write_text(
        "ObjectType = Image\nNDims = 3\nBinaryDataByteOrderMSB = True\nOffset = -54 -20 0\n"
        f"ElementSpacing = 2 2 1\nDimSize = {CHANNELS} {ROWS} 60\nElementType = MET_FLOAT\n"
        "ElementDataFile = p.raw\n"
    )
    keys = {"SourceToIsocenterDistance": NEAR, "SourceToDetectorDistance": FAR}
    keys |= {"ProjectionOffsetX": 1.5, "ProjectionOffsetY": -2} | changes
    lines = [f"<{key}>{value}</{key}>" for key, value in keys.items()]
    lines += [f"<Projection><GantryAngle>{angle}</GantryAngle></Projection>" for angle in DEGREES]
    root = "RTKThreeDCircularGeometry"
    path = folder / "geometry.xml"
    path.write_text(
        "\n".join([f'<?xml version="1.0"?>\n<{root} version="3">', *lines, f"</{root}>"])
    )
    return path


def nxtomo(folder, link=None):
    """NeXus's x points left as the source sees it, and its sample turns anticlockwise."""
    views = radiographs(-DEGREES / 2, axis=1, is_parallel=True)[..., ::-1]
    blank, gain = np.zeros((3, ROWS, CHANNELS)), np.linspace(1e4, 4e4, ROWS)[:, None]
    parts = [blank + 99, blank, views[:30], blank[:1] + 1, blank, views[30:]]
    keys = np.repeat([2, 1, 0, 3, 1, 0], [len(part) for part in parts])
    angles = np.zeros(len(keys))
    angles[keys == 0] = np.radians(DEGREES / 2)
    (folder / "raw").mkdir(exist_ok=True)
    with h5py.File(folder / "raw" / "frames.h5", "w") as file:
        file["frames"] = counted(np.concatenate(parts), gain) + 100
    with h5py.File(folder / "scan.nxs", "w") as file:
        entry = file.create_group("entry1/tomo_entry")
        entry["definition"], entry["sample/rotation_angle"] = "NXtomo", angles
        entry["sample/rotation_angle"].attrs["units"] = "rad"
        entry["sample/temperature"] = h5py.ExternalLink("gone.h5", "/t")
        detector = entry.create_group("instrument/detector")
        detector["data"] = h5py.ExternalLink(link or "raw/frames.h5", "/frames")
        detector["image_key"] = keys.astype(float)
        for axis in "xy":
            detector[f"{axis}_pixel_size"] = 1000.0
            detector[f"{axis}_pixel_size"].attrs["units"] = "um"
    return folder / "scan.nxs"


def ball_in(path):
    """Where it lies in a NIfTI file, in DICOM's coordinates. The body must be to scale."""
    image = nib.load(path)
    values = (image.get_fdata() / 1000 + 1) * 0.0192
    index = np.argwhere(values > 0.04)
    size = len(index) * abs(np.linalg.det(image.affine))
    assert (size * 3 / 4 / np.pi) ** (1 / 3) == pytest.approx(4, rel=0.08)
    assert np.median(values[values > 0.01]) == pytest.approx(0.02, rel=0.02)
    return (image.affine @ [*np.average(index, 0, values[values > 0.04] - 0.04), 1])[:3] * (
        -1,
        -1,
        1,
    )
