"""A scan that is given view by view."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import cross, vecdot
from torch.nn.functional import pad

from torchct._checks import count
from torchct.geometry.grid import Grid, VolumeGrid, centred_indices
from torchct.geometry.values import Beam, is_learnable, own_fields

Vectors = Tensor | np.ndarray | list[Any] | tuple[Any, ...]

_POINTS, _STEPS = ("source", "detector"), ("direction", "channel_step", "row_step")
_LEAST_FACING = 0.05  # the volume that the ray and both steps span, if each has a length of 1
_FAR = 1e12  # mm


@dataclass(frozen=True, eq=False, repr=False, init=False)
class VectorBeam(Beam):
    """Any orbit: a source or a direction, and a flat detector's pose, for each view.

    Cell (r, k) of a view is centred at

        detector + (k - (channels - 1) / 2) * channel_step + (r - (rows - 1) / 2) * row_step

    Each vector is (views, 3) in mm, for data (..., rows, views, channels). For a slice it is
    (views, 2), there are no rows, and data are (..., views, channels). One vector may stand for all
    views. With (items, views, 3), each item along the data's last batch axis has its own geometry.
    This is ASTRA's `cone_vec`, `parallel3d_vec`, `fanflat_vec` or `parallel_vec`.

    Args:
        detector: its middle.
        channel_step: from a channel to the next.
        channels: of the detector.
        source: of a cone or a fan.
        direction: of parallel rays, in place of a source.
        row_step: from a row to the next.
        rows: of the detector.
    """

    detector: Tensor
    channel_step: Tensor
    channels: int
    source: Tensor | None = None
    direction: Tensor | None = None
    row_step: Tensor | None = None
    rows: int | None = None

    def __init__(
        self,
        detector: Vectors,
        channel_step: Vectors,
        channels: int,
        *,
        source: Vectors | None = None,
        direction: Vectors | None = None,
        row_step: Vectors | None = None,
        rows: int | None = None,
    ) -> None:
        if (source is None) == (direction is None):
            raise ValueError("Give either a source, or a direction for parallel rays.")
        if (row_step is None) != (rows is None):
            raise ValueError("Give both row_step and rows for a volume, or neither for a slice.")
        given = {"detector": detector, "channel_step": channel_step, "source": source}
        given |= {"direction": direction, "row_step": row_step}
        axes = 2 if rows is None else 3
        vectors = {k: _as_vectors(k, v, axes) for k, v in given.items() if v is not None}
        shape = _common_shape(vectors)
        self._set(
            **{k: v if is_learnable(k, v) else v.expand(shape).clone() for k, v in vectors.items()},
            **{} if rows is None else {"rows": count("rows", rows)},
            channels=count("channels", channels),
            _leading=shape[:-1],
        )
        with torch.no_grad():
            _check_facing(poses_of(self))

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, views, channels) of the data, or (views, channels) for a slice."""
        plane = vars(self)["_leading"][-1], self.channels
        return plane if self.rows is None else (self.rows, *plane)

    def vectors(self) -> "VectorBeam":
        """Return the scan itself, as the other scans return theirs."""
        return self

    def moved(self, shift: Vectors | None = None, rotation: Any = None) -> "VectorBeam":
        """Return the scan of an object that moves rigidly. In each view, its point p lies at

            R p + shift

        Gradients pass to both.

        Args:
            shift: (views, 3) in mm; for a slice, (views, 2). One may stand for all views.
            rotation: R, about the origin: (views, 3), each the axis times the angle in radians. For
                a slice, the anticlockwise angles (views,).
        """
        axes = 2 if self.rows is None else 3
        motion = {"shift": torch.zeros(axes) if shift is None else shift}
        if rotation is not None and axes == 2:
            rotation = pad(_as_real("rotation", rotation)[..., None], (2, 0))
        motion["rotation"] = torch.zeros(3) if rotation is None else rotation
        shift, turn = (
            _as_vectors(name, value, size).to("cpu", torch.float64)
            for (name, value), size in zip(motion.items(), (axes, 3), strict=True)
        )
        own = _vectors_of(self)
        _common_shape({"the scan": own["detector"], "shift": shift, "rotation": turn[..., :axes]})
        eye = torch.eye(3, dtype=torch.float64, device="cpu").expand(*turn.shape[:-1], 3, 3)
        matrix = torch.matrix_exp(cross(eye, turn[..., None, :]))[..., :axes, :axes]
        # The scanner moves the other way, as the object sees it.
        seen = {k: v - shift if k in _POINTS else v for k, v in own.items()}
        turned: dict[str, Any] = {k: (v[..., None] * matrix).sum(-2) for k, v in seen.items()}
        return replace(self, **turned)

    def rays(self) -> tuple[Tensor, Tensor]:
        """Return theta (radians) and s (mm) of each ray of a slice, each (views, channels)."""
        if self.rows is not None:
            raise TypeError("Only a slice's rays are lines x cos(theta) + y sin(theta) = s.")
        return lines_to(self, centred_indices(self.channels))

    def default_grid(self, size: int | None = None) -> Any:
        """Return square pixels or cubic voxels, by default one per channel, that span the field."""
        from torchct.geometry.nearest_circle import spanning_grid

        return spanning_grid(self, size)

    def _key(self) -> tuple[object, ...]:
        vectors = _vectors_of(self).items()
        values = ((k, v.shape, *v.flatten().tolist()) for k, v in vectors)
        return type(self), self.shape, *values

    def __repr__(self) -> str:
        shape = " x ".join(map(str, _vectors_of(self)["detector"].shape))
        fields = own_fields(self).items()
        spoken = (f"{k}=<{shape}>" if isinstance(v, Tensor) else f"{k}={v}" for k, v in fields)
        return f"VectorBeam({', '.join(spoken)})"


class Poses(NamedTuple):
    """A scan's vectors as (..., views, 3) in float64. A slice lies in z = 0, and has square cells.

    Attributes:
        sight: from the source to the detector's middle, or along parallel rays.
    """

    detector: Tensor
    across: Tensor
    up: Tensor
    sight: Tensor
    is_parallel: bool

    @property
    def source(self) -> Tensor:
        return self.detector - self.sight

    @property
    def basis(self) -> Tensor:
        return torch.stack([self.across, self.up, self.sight], -1)

    def rays_to(self, channel: Any, row: Any) -> tuple[Tensor, Tensor]:
        """Return a point and a direction, (views, places, 3), of the rays to these places.

        Those count in cells from the detector's middle. The point is the source, if there is one.
        """
        channel, row = (torch.as_tensor(t).to(self.up)[..., None] for t in (channel, row))
        beside = channel * self.across[..., None, :] + row * self.up[..., None, :]
        if self.is_parallel:
            return self.detector[..., None, :] + beside, self.sight[..., None, :].expand_as(beside)
        return self.source[..., None, :].expand_as(beside), self.sight[..., None, :] + beside

    def shadows(self, points: Tensor) -> Tensor:
        """Return where points (..., 3) fall, as (views, points, 3): channel, row and depth.

        The first two count from the detector's middle. The depth is 0 at a source, and 1 at the
        detector or anywhere in parallel rays.
        """
        start = self.detector if self.is_parallel else self.source
        places = (points - start[..., None, :]) @ self.basis.inverse().mT
        depth = torch.ones_like(places[..., 2:]) if self.is_parallel else places[..., 2:]
        return torch.cat([places[..., :2] / depth, depth], -1)

    def picked(self, views: Any) -> "Poses":
        return self.each(lambda t: t[views])

    def each(self, change: Callable[[Tensor], Tensor]) -> "Poses":
        detector, across, up, sight = map(change, self[:4])
        return Poses(detector, across, up, sight, self.is_parallel)


def poses_of(scan: VectorBeam) -> Poses:
    own = {k: pad(v, (0, 3 - v.shape[-1])) for k, v in _vectors_of(scan).items()}
    detector, across = own["detector"], own["channel_step"]
    up = pad(across.norm(dim=-1, keepdim=True), (2, 0)) if scan.rows is None else own["row_step"]
    sight = own["direction"] if scan.source is None else detector - own["source"]
    return Poses(detector, across, up, sight, scan.source is None)


def lines_to(scan: VectorBeam, channels: Tensor) -> tuple[Tensor, Tensor]:
    """Return theta and s of a slice's rays to these places, which count from its middle."""
    poses = poses_of(scan)
    point, way = poses.rays_to(channels, 0 * channels)
    theta = torch.atan2(-way[..., 0], way[..., 1])
    distance = point[..., 0] * theta.cos() + point[..., 1] * theta.sin()
    # A ray that leads away from the origin meets no grid, although its line may.
    return theta, distance if poses.is_parallel else distance.where(vecdot(point, way) < 0, _FAR)


def items_of(scan: Any) -> list[Any]:
    """Return the scan of each batch item, or just the scan if they all share it."""
    if not is_batch(scan):
        return [scan]
    own = _vectors_of(scan)
    parts = zip(*own.values(), strict=True)
    return [replace(scan, **dict(zip(own, part, strict=True))) for part in parts]


def is_batch(scan: object) -> bool:
    return isinstance(scan, VectorBeam) and len(vars(scan)["_leading"]) > 1


def with_views(scan: VectorBeam, views: slice | Tensor) -> VectorBeam:
    picked: dict[str, Any] = {k: v[..., views, :] for k, v in _vectors_of(scan).items()}
    return replace(scan, **picked)


def with_cells(scan: VectorBeam, rows: range | None, channels: range, size: int = 1) -> VectorBeam:
    """Return the scan of these cells, which may lie beyond its own, binned size x size.

    Any that are left over at the far ends are dropped.
    """
    own: dict[str, Any] = _vectors_of(scan)
    for name, cells in ("channel", channels), ("row", rows):
        if cells is not None:
            step, bins = own[f"{name}_step"], len(cells) // size
            middle = cells.start + (bins * size - getattr(scan, f"{name}s")) / 2
            own |= {"detector": own["detector"] + middle * step}
            own |= {f"{name}_step": size * step, f"{name}s": bins}
    return replace(scan, **own)


def binned_scan(scan: VectorBeam, size: int) -> VectorBeam:
    rows = None if scan.rows is None else range(scan.rows)
    return with_cells(scan, rows, range(scan.channels), size)


def with_rows_along_z(scan: VectorBeam, rows: int, pitch: float) -> VectorBeam:
    """Return a slice's scan with a detector of so many rows, about z = 0."""
    own: dict[str, Any] = {k: pad(v, (0, 1)) for k, v in _vectors_of(scan).items()}
    return replace(scan, **own, row_step=own["detector"].new_tensor([0, 0, pitch]), rows=rows)


def shifted(scan: VectorBeam, cells: Tensor) -> VectorBeam:
    """Move each view's detector within its plane, by (views, 2) channels and rows."""
    poses, axes = poses_of(scan), 2 if scan.rows is None else 3
    middle = poses.detector + cells[:, :1] * poses.across + cells[:, 1:] * poses.up
    return replace(scan, detector=middle[..., :axes])


def check_clear_of(scan: VectorBeam, grid: Grid | VolumeGrid) -> None:
    """Refuse a grid that holds a source. A slice's must stay out of the circle about it too."""
    if scan.source is None:
        return
    source = _vectors_of(scan)["source"].detach()
    if isinstance(grid, VolumeGrid):
        half = source.new_tensor(grid.shape[::-1]).add(1) / 2
        half *= source.new_tensor([grid.spacing, grid.spacing, grid.slice_spacing])
        inside = ((source - source.new_tensor(grid.center)).abs() <= half).all(-1)
    else:
        inside = source.norm(dim=-1) <= grid.radius
    if inside.any():
        raise ValueError(
            f"In view {inside.nonzero()[0, -1]}, the source would lie within the grid's reach. Use"
            " a smaller grid or spacing, and give all lengths in mm."
        )


def _vectors_of(scan: VectorBeam) -> dict[str, Tensor]:
    own = {k: v for k, v in own_fields(scan).items() if k in (*_POINTS, *_STEPS)}
    leading = vars(scan)["_leading"]
    return {k: v.to("cpu", torch.float64).expand(*leading, -1) for k, v in own.items()}


def _as_real(name: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values if is_learnable(name, values) else values.to("cpu", torch.float64)
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, with a row for each view.") from None


def _as_vectors(name: str, values: Any, axes: int) -> Tensor:
    vectors = _as_real(name, values)
    if vectors.shape[-1:] != (axes,) or vectors.ndim > 3 or not vectors.numel():
        kind = "a scan with rows" if axes == 3 else "a slice, which has no row_step and rows"
        raise ValueError(
            f"{name} has the shape {tuple(vectors.shape)}, but must be (views, {axes}) for {kind}."
        )
    if not vectors.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinite values.")
    return vectors


def _common_shape(vectors: dict[str, Tensor]) -> tuple[int, ...]:
    try:
        return tuple(np.broadcast_shapes((1, 1), *(v.shape for v in vectors.values())))
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(v.shape[:-1])}" for name, v in vectors.items())
        raise ValueError(f"These differ in their numbers of views or items: {shapes}.") from None


def _check_facing(poses: Poses) -> None:
    units = poses.basis / poses.basis.norm(dim=-2, keepdim=True)
    if (is_flat := ~(units.det().abs() > _LEAST_FACING)).any():
        raise ValueError(
            f"In view {is_flat.nonzero()[0, -1]}, the detector does not face the rays: a step is 0,"
            " both steps are in line, or the rays run along the detector. Check the vectors' order."
        )
