"""Helical reconstruction in the wedge geometry."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchct._checks import one_of, result_dtype
from torchct._derivatives import are_plain_arrays
from torchct._eager import eagerly
from torchct.geometry.grid import Grid, VolumeGrid
from torchct.geometry.helical import HelicalBeam, checked_helix, half_fan_angle, source_z
from torchct.geometry.scans import ParallelBeam
from torchct.geometry.volumetric import checked_geometry
from torchct.kernels.tables import BAND, Wedge
from torchct.kernels.threads import in_parallel
from torchct.operators.backends.cpu import as_arrays, placed
from torchct.operators.linear import LinearOperator
from torchct.operators.plans.aperture import (
    aperture_weight,
    checked_slices,
    half_aperture,
    helical_data,
    neighbours,
)
from torchct.operators.plans.elements import arctangent_series
from torchct.operators.plans.lifted import bundled
from torchct.operators.plans.parallel_views import ParallelViews
from torchct.operators.plans.ramp import checked_filter, filter_rows, ramp_response

_DIRECTIONS_AT_ONCE = 48
_COPIES_AS_FILTERED = 4
_SLICES_AT_ONCE = 4 * BAND
_STRIP = 64  # columns of pixels that share what they read from the cache


class WedgeFBP(nn.Module):
    """Rebin each row to parallel rays, filter with a ramp, and backproject along the cone.

    In each direction a voxel takes the mean of the half turns that see it, weighted by where it
    falls across the rows. Maps line integrals (..., rows, views, channels) to attenuation
    (..., slices, rows, columns) in 1/mm, with gradients. Pixels outside the field are 0.
    The rebinning takes each ray from where a flying focal spot sent it.

    Args:
        scan: the rays.
        grid: each slice's pixels.
        z: the slices' positions, mm; the default is `scan.slice_positions()`.
        window: as for `FBP`.
        cutoff: as for `FBP`.
        backend: as for `FBP`.
    """

    def __init__(
        self,
        scan: HelicalBeam,
        grid: Grid,
        z: Tensor | Sequence[float] | None = None,
        window: str = "ramp",
        cutoff: float = 1.0,
        *,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.window, self.cutoff = checked_filter(window, cutoff)
        scan = checked_helix(scan)
        if isinstance(grid, VolumeGrid):
            raise TypeError("For WedgeFBP, pass grid.plane() and z=grid.slice_positions().")
        grid = checked_geometry(scan.fan(), grid)[1]
        one_of("backend", backend, ("auto", "torch"))
        self._parallel = parallel = ParallelViews(scan)
        self.scan, self.grid = scan, grid
        self.z = checked_slices(scan, z, min(parallel.field, grid.radius))
        self._blocks = nn.ModuleList(_backprojectors(parallel, grid, self.z, backend))

    @eagerly
    def forward(self, y: Tensor) -> Tensor:
        return by_wedge(self, y)


def by_wedge(
    fbp: WedgeFBP, y: Tensor, extension: Callable[[ParallelBeam], Any] | None = None
) -> Tensor:
    """Reconstruct. An `extension` makes a `Truncation`, which widens the views for the filter.

    It acts on the parallel views, so that the pitch's limit and the scan's reach stay as they are.
    """
    data, parallel = helical_data(y, fbp.scan), fbp._parallel
    beam = ParallelBeam(1, parallel.channels, parallel.step)
    # The outermost channels lie beyond the field, and only repeat the detector's last.
    inner = slice(2, -2)
    extend = extension(ParallelBeam(1, beam.channels - 4, parallel.step)) if extension else None
    beam = extend.scan if extend else beam
    # A window goes by the detector's own sampling. The bare ramp passes all that there is.
    is_bare = (fbp.window, fbp.cutoff) == ("ramp", 1)
    cutoff = fbp.cutoff / (1 if is_bare else parallel.across)
    response = ramp_response(beam, beam.channels, fbp.window, cutoff)
    slant = (1 + parallel.slopes[:, None, None] ** 2).sqrt()
    response, gain = response.to(data), (_view_angle(fbp.scan) / slant).to(data)
    blocks: Any = fbp._blocks
    is_compiled = blocks[0].backend == "auto" and are_plain_arrays(data)
    rebinned, volume, table = parallel.compiled, data.new_zeros(()), data.new_zeros(())
    if not is_compiled:
        rebinned = partial(parallel, matrices=parallel.row_matrices(data))
    margin = (beam.channels - parallel.channels) // 2
    for block in blocks:
        shape, first = (*data.shape[:-3], *block.table_shape), 0
        if not (is_compiled and table.shape == shape):  # fresh pages are slow
            del table  # Free it before the next is made.
            table = data.new_zeros(shape)
        for angles in block.angles.split(len(block.wedge.cos)):
            for views in rebinned(data, angles):
                filtered = filter_rows(extend(views[..., inner])[0] if extend else views, response)
                filtered = (filtered.narrow(-1, margin, parallel.channels) * gain).movedim(-3, -1)
                table[..., first : first + views.shape[-2], :, : parallel.rows] = filtered
                first += views.shape[-2]
        volume = volume + block(table.flatten(-2))
    return volume.unflatten(-1, fbp.grid.shape).to(result_dtype(y))


def working_samples(scan: HelicalBeam, voxels: int) -> float:
    """Return about how many numbers `by_wedge` holds beside its data, for the memory's estimate."""
    views, turn = ParallelViews(scan), scan.views_per_turn
    directions = min(_DIRECTIONS_AT_ONCE, turn / 2)
    table = directions * (2 * scan.views / turn + _COPIES_AS_FILTERED)
    return table * views.rows * views.channels + 4 * voxels


def _view_angle(scan: HelicalBeam) -> float:
    """Return the angle between neighbouring parallel views, in radians."""
    return math.pi / math.ceil(scan.views_per_turn / 2)


def _views_for(parallel: ParallelViews, z: Tensor) -> Tensor:
    """Return the parallel views that are whole, and near enough to see a slice."""
    scan, view_angle = parallel.scan, _view_angle(parallel.scan)
    reach = half_aperture(scan.rows) * scan.row_width * (1 + parallel.field / scan.source_to_center)
    heights = torch.stack([z.min() - reach, z.max() + reach]) - source_z(scan, 0) - parallel.lift
    ends, half_fan = heights * (math.tau / scan.feed), half_fan_angle(scan)
    span = (scan.views - 1) * math.tau / scan.views_per_turn
    first = max(math.floor((ends.min() - half_fan) / view_angle), math.ceil(half_fan / view_angle))
    last = min(math.ceil((ends.max() + half_fan) / view_angle), int((span - half_fan) / view_angle))
    return torch.arange(first, last + 1, dtype=torch.float64)


def _backprojectors(
    parallel: ParallelViews, grid: Grid, z: Tensor, backend: str
) -> Iterator["_Backprojector"]:
    """Yield backprojectors for a few directions each, in all half turns, to keep tables small."""
    scan, view_angle = parallel.scan, _view_angle(parallel.scan)
    x, y = (coordinate.flatten() for coordinate in grid.coordinates())
    target = (x**2 + y**2 <= parallel.field**2).nonzero()[:, 0]
    target = target[bundled(target, grid.shape[1], _STRIP)]
    x, y = (pad(t[target] / parallel.step, (0, -len(target) % BAND)) for t in (x, y))
    views, directions = _views_for(parallel, z), round(math.pi / view_angle)
    block = torch.arange(len(views)) % directions // _DIRECTIONS_AT_ONCE
    for n, size in enumerate(block[:directions].bincount().tolist()):
        angles = views[block == n] * view_angle
        turned, z_per_angle = scan.first_angle + angles[:size], scan.feed / math.tau
        wedge = Wedge(
            *(x, y, turned.cos(), turned.sin()),
            arctangent=arctangent_series(scan.fan(), torch.float64),
            view_angle=view_angle,
            source_to_center=scan.source_to_center / parallel.step,
            first_z=(source_z(scan, 0) + angles[0] * z_per_angle).item() + parallel.lift,
            feed=z_per_angle,
            magnification=scan.source_to_detector / (parallel.row_pitch * parallel.step),
            rows=parallel.rows,
            half_aperture=half_aperture(scan.rows) * parallel.along,
        )
        yield _Backprojector(wedge, angles, parallel.channels, grid, target, z, backend)


class _Backprojector(LinearOperator):
    """Maps the filtered table (views, channels * padded rows) to (slices, pixels)."""

    _names = "table", "volume"

    def __init__(
        self,
        wedge: Wedge,
        angles: Tensor,
        channels: int,
        grid: Grid,
        target: Tensor,
        z: Tensor,
        backend: str,
    ) -> None:
        super().__init__()
        self.wedge, self.angles, self.backend = wedge, angles, backend
        self.target, self.z = target, z
        padded = max(wedge.rows, 2)
        self.table_shape = len(angles), channels, padded
        self.input_shape = len(angles), channels * padded
        self.output_shape = len(z), math.prod(grid.shape)

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        result = stack.new_zeros(len(stack), *(self.input_shape if adjoint else self.output_shape))
        compiled = self.backend == "auto" and stack.device.type == "cpu"
        wedge, target = placed(self.wedge, stack.dtype, stack.device), self.target.to(stack.device)
        for table, volume in zip(*((result, stack) if adjoint else (stack, result)), strict=True):
            for slices in self.z.argsort().split(_SLICES_AT_ONCE):
                lanes = torch.cat([slices, slices[-1].expand(-len(slices) % BAND)])
                out = stack.new_zeros(len(wedge.x), len(lanes))
                where = slices[:, None].to(stack.device), target
                if adjoint:
                    out[: len(target), : len(slices)] = volume[where].T
                run = _run_compiled if compiled else _run_reference
                run(table.view(self.table_shape), out, wedge, self.z[lanes].to(stack), adjoint)
                if not adjoint:
                    volume[where] = out[: len(target), : len(slices)].T
        return result


def _run_compiled(table: Tensor, out: Tensor, wedge: Wedge, z: Tensor, adjoint: bool) -> None:
    from torchct.kernels.wedge import gather, new_scratch, spread

    arrays = table.numpy(), out.numpy(), as_arrays(wedge), z.numpy()

    def job(first: int, last: int) -> None:
        (spread if adjoint else gather)(*arrays, new_scratch(arrays[0].dtype), first, last)

    in_parallel(
        job, len(wedge.cos) if adjoint else len(out) // BAND, out.numel() * len(table) // BAND
    )


def _run_reference(table: Tensor, out: Tensor, wedge: Wedge, z: Tensor, adjoint: bool) -> None:
    views, channels, padded = table.shape
    for direction in range(len(wedge.cos)):
        view = torch.arange(direction, views, len(wedge.cos), device=z.device)[:, None, None]
        half_turns = view // len(wedge.cos)
        way = 1 - 2 * (half_turns % 2)
        x = wedge.x[:, None]
        y = wedge.y[:, None]
        cos = wedge.cos[direction]
        sin = wedge.sin[direction]
        across, along = way * (x * cos + y * sin), way * (y * cos - x * sin)
        left, right, share = neighbours(across + (channels - 1) / 2, channels)
        fan_angle = (across / wedge.source_to_center).asin()
        turned = fan_angle + half_turns.to(z.dtype) * math.pi + direction * wedge.view_angle
        distance = wedge.source_to_center * fan_angle.cos() + along
        height = (z - wedge.first_z - wedge.feed * turned) * wedge.magnification / distance
        row = height + (wedge.rows - 1) / 2
        weight = aperture_weight(height, wedge.half_aperture)
        weight = weight / weight.sum(0).clamp(min=1e-30)
        below, above, rise = neighbours(row, wedge.rows)
        for channel, across in (left, 1 - share), (right, share):
            for cell, along in (below, 1 - rise), (above, rise):
                index, part = (view * channels + channel) * padded + cell, weight * across * along
                if adjoint:
                    table.view(-1).index_add_(0, index.flatten(), (part * out).flatten())
                else:
                    out += (part * table.view(-1)[index]).sum(0)
