"""The colon's wall as a surface."""

from pathlib import Path

import numpy as np
from torch import Tensor

from torchct._files import atomically
from torchct.colonography.lumen import Lumen
from torchct.colonography.voxels import SOFT, WALL, Spacing, as_hounsfield, box_around, grown


def write_mesh(
    path: str | Path, volume: Tensor, lumen: Lumen, spacing: Spacing, overwrite: bool = False
) -> None:
    """Save the closed surface at -500 HU around the lumen.

    x, y and z are in mm from the first voxel, along the columns, rows and slices. The faces
    point out of the lumen, into the tissue: seen from there, their corners run anticlockwise.

    Args:
        path: ends in .ply or .stl; either is binary.
        volume: attenuation (slices, rows, columns) in 1/mm, cleansed.
        lumen: as `find_lumen` gives it.
        spacing: mm along the volume's axes.
        overwrite: whether a file there may be replaced.
    """
    from skimage.measure import marching_cubes

    path, mask = Path(path).expanduser(), lumen.mask.numpy()
    if path.suffix.lower() not in (".ply", ".stl"):
        raise ValueError(f"{path} must end in .ply or .stl.")
    box = box_around(mask, spacing, 4)
    values = np.pad(as_hounsfield(volume[box], spacing), 1)
    values[~np.pad(grown(mask[box], spacing, 2), 1)] = SOFT
    corners, faces, *_ = marching_cubes(values, WALL)
    corners = ((corners + [s.start - 1 for s in box]) * spacing)[:, ::-1].astype("<f4")
    faces = faces[:, ::-1]  # reversing the axes has mirrored them
    with atomically(path, overwrite) as temporary:
        temporary.write_bytes((_ply if path.suffix.lower() == ".ply" else _stl)(corners, faces))


def _ply(corners: np.ndarray, faces: np.ndarray) -> bytes:
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(corners)}"]
    lines += [*(f"property float {axis}" for axis in "xyz"), f"element face {len(faces)}"]
    lines += ["property list uchar int vertex_indices", "end_header", ""]
    records = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    records["count"], records["corners"] = 3, faces
    return "\n".join(lines).encode() + corners.tobytes() + records.tobytes()


def _stl(corners: np.ndarray, faces: np.ndarray) -> bytes:
    records = np.zeros(
        len(faces), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")]
    )
    records["corners"] = triangles = corners[faces]
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    records["normal"] = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-20)
    return bytes(80) + len(faces).to_bytes(4, "little") + records.tobytes()
