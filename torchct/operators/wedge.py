"""Helical reconstruction in the wedge geometry."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchct._checks import one_of, result_dtype
from torchct._eager import eagerly
from torchct.geometry.grid import Grid, centred_indices
from torchct.geometry.helical import HelicalBeam, checked_helix, half_fan_angle, source_z
from torchct.geometry.scans import (
    ParallelBeam,
    detector_reach,
)
from torchct.geometry.volumetric import checked_geometry
from torchct.kernels.tables import BAND, Wedge
from torchct.kernels.threads import in_parallel
from torchct.operators.aperture import (
    aperture_weight,
    checked_slices,
    half_aperture,
    helical_data,
    neighbours,
)
from torchct.operators.elements import arctangent_series
from torchct.operators.linear import LinearOperator
from torchct.operators.ramp import checked_filter, filter_rows, ramp_response
from torchct.operators.sampled import as_arrays, placed

_VIEWS_AT_ONCE = 96


class WedgeFBP(nn.Module):
    """Rebin each row to parallel rays, filter with a ramp, and backproject along the cone.

    In each direction a voxel takes the mean of the half turns that see it, weighted by where it
    falls across the rows. Maps line integrals (..., rows, views, channels) to attenuation
    (..., slices, rows, columns) in 1/mm, with gradients. Pixels outside the field are 0.

    Args:
        scan: the rays.
        grid: each slice's pixels.
        z: the slices' positions, mm; the default is `scan.slice_positions()`.
        window, cutoff, backend: as for `FBP`.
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
        grid = checked_geometry(scan.fan(), grid)[1]
        self._backproject = _Backprojector(scan, grid, z, backend)
        self.scan, self.grid, self.z = scan, grid, self._backproject.z

    @eagerly
    def forward(self, y: Tensor) -> Tensor:
        data, plan = helical_data(y, self.scan), self._backproject
        table = data.new_zeros(*data.shape[:-3], *plan.table_shape)
        channels = len(plan.fan_angles)
        response = ramp_response(
            ParallelBeam(1, channels, plan.step), channels, self.window, self.cutoff
        )
        slopes = (
            centred_indices(self.scan.rows) * self.scan.row_pitch / self.scan.source_to_detector
        )
        gain = (response * math.pi / plan.directions / (1 + slopes[:, None, None] ** 2).sqrt()).to(
            data
        )
        for first in range(0, plan.table_shape[0], _VIEWS_AT_ONCE):
            views = torch.arange(first, min(first + _VIEWS_AT_ONCE, plan.table_shape[0]))
            filtered = filter_rows(self._rebinned(data, views), gain)
            table[..., first : first + len(views), :, : self.scan.rows] = filtered.movedim(-3, -1)
        volume = plan(table.flatten(-2))
        return volume.unflatten(-1, self.grid.shape).to(result_dtype(y))

    def _rebinned(self, y: Tensor, views: Tensor) -> Tensor:
        """The parallel ray (theta, s) is the fan's at the angle theta + g, where s = R sin g."""
        scan, plan = self.scan, self._backproject
        fan_angles = scan.fan().channel_positions() / scan.source_to_detector
        angles = plan.first_angle + views[:, None].double() * math.pi / plan.directions + fan_angles
        before, after, share = neighbours(angles * scan.views_per_turn / math.tau, scan.views)
        low, high = int(before.min()), int(after.max()) + 1
        # With the rows last, each sample that is picked brings a whole run of them.
        part = y[..., low:high, :].movedim(-3, -1).flatten(-3, -2).contiguous()
        starts = (i - low for i in (before, after))
        picks = ((v * scan.channels + torch.arange(scan.channels)).flatten() for v in starts)
        early, late = (part.index_select(-2, pick.to(y.device)) for pick in picks)
        parallel = early.lerp(late, share.to(y).view(-1, 1)).unflatten(-2, share.shape)

        position = (plan.fan_angles - fan_angles[0]) * scan.source_to_detector / scan.channel_pitch
        before, after, share = (t.to(y.device) for t in neighbours(position, scan.channels))
        left, right = (parallel.index_select(-2, i) for i in (before, after))
        return left.lerp(right, share.to(y)[:, None]).movedim(-1, -3)


class _Backprojector(LinearOperator):
    """From the filtered table (views, channels * padded rows) to (slices, pixels)."""

    _names = "table", "volume"

    def __init__(
        self, scan: HelicalBeam, grid: Grid, z: Tensor | Sequence[float] | None, backend: str
    ) -> None:
        super().__init__()
        one_of("backend", backend, ("auto", "torch"))
        field, radius = detector_reach(scan.fan()).min().item(), scan.source_to_center
        self.z, self.backend = checked_slices(scan, z, min(field, grid.radius)), backend
        self.step = scan.channel_pitch * radius / scan.source_to_detector
        self.directions = math.ceil(scan.views_per_turn / 2)
        channels = 2 * math.ceil(field / self.step) + 2 + scan.channels % 2
        self.fan_angles = (
            (centred_indices(channels) * self.step / radius).clamp(-0.999, 0.999).asin()
        )

        # Only the parallel views that are whole, and near enough to see a slice.
        view_angle, z_per_angle = math.pi / self.directions, scan.feed / math.tau
        reach = half_aperture(scan.rows) * scan.row_width * (1 + field / radius)
        ends = (
            torch.stack([self.z.min() - reach, self.z.max() + reach]) - source_z(scan, 0)
        ) / z_per_angle
        half_fan, span = half_fan_angle(scan), (scan.views - 1) * math.tau / scan.views_per_turn
        first = max(
            math.floor((ends.min() - half_fan) / view_angle), math.ceil(half_fan / view_angle)
        )
        last = min(
            math.ceil((ends.max() + half_fan) / view_angle), int((span - half_fan) / view_angle)
        )
        self.first_angle = first * view_angle

        x, y = (coordinate.flatten() for coordinate in grid.coordinates())
        self.target = (x**2 + y**2 <= field**2).nonzero()[:, 0]
        turned = torch.arange(first, first + self.directions, dtype=torch.float64) * view_angle
        angles = scan.first_angle + turned
        x, y = (pad(t[self.target] / self.step, (0, -len(self.target) % BAND)) for t in (x, y))
        self.wedge = Wedge(
            *(x, y, angles.cos(), angles.sin()),
            arctangent=arctangent_series(scan.fan(), torch.float64),
            source_to_center=radius / self.step,
            first_z=source_z(scan, 0).item() + self.first_angle * z_per_angle,
            feed=z_per_angle,
            magnification=scan.source_to_detector / (scan.row_pitch * self.step),
            rows=scan.rows,
            half_aperture=half_aperture(scan.rows),
        )
        padded = 1 + (BAND - 1) * max(1, math.ceil((scan.rows - 1) / (BAND - 1)))
        self.table_shape = last + 1 - first, channels, padded
        self.input_shape = self.table_shape[0], channels * padded
        self.output_shape = len(self.z), math.prod(grid.shape)

    def _compute(self, stack: Tensor, adjoint: bool) -> Tensor:
        result = stack.new_zeros(len(stack), *(self.input_shape if adjoint else self.output_shape))
        compiled = self.backend == "auto" and stack.device.type == "cpu"
        wedge, target = placed(self.wedge, stack.dtype, stack.device), self.target.to(stack.device)
        for table, volume in zip(*((result, stack) if adjoint else (stack, result)), strict=True):
            for slices in self.z.argsort().split(BAND):
                lanes = torch.cat([slices, slices[-1].expand(BAND - len(slices))])
                out = stack.new_zeros(len(wedge.x), BAND)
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

    in_parallel(job, len(wedge.cos) if adjoint else len(out) // BAND, len(out) * len(table))


def _run_reference(table: Tensor, out: Tensor, wedge: Wedge, z: Tensor, adjoint: bool) -> None:
    views, channels, padded = table.shape
    for direction in range(len(wedge.cos)):
        view = torch.arange(direction, views, len(wedge.cos), device=z.device)[:, None, None]
        way = 1 - 2 * (view // len(wedge.cos) % 2)
        x = wedge.x[:, None]
        y = wedge.y[:, None]
        cos = wedge.cos[direction]
        sin = wedge.sin[direction]
        across, along = way * (x * cos + y * sin), way * (y * cos - x * sin)
        left, right, share = neighbours(across + (channels - 1) / 2, channels)
        fan_angle = (across / wedge.source_to_center).asin()
        turned = fan_angle + view.to(z.dtype) * (math.pi / len(wedge.cos))
        distance = wedge.source_to_center * fan_angle.cos() + along
        height = (z - wedge.first_z - wedge.feed * turned) * wedge.magnification / distance
        row = height + (wedge.rows - 1) / 2
        weight = aperture_weight(row, wedge.rows)
        weight = weight / weight.sum(0).clamp(min=1e-30)
        below, above, rise = neighbours(row, wedge.rows)
        for channel, across in (left, 1 - share), (right, share):
            for cell, along in (below, 1 - rise), (above, rise):
                index, part = (view * channels + channel) * padded + cell, weight * across * along
                if adjoint:
                    table.view(-1).index_add_(0, index.flatten(), (part * out).flatten())
                else:
                    out += (part * table.view(-1)[index]).sum(0)
