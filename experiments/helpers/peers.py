"""Other libraries on the same problems. Each function returns the work to time."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchct as ct

Work = Callable[[], Any]


def astra_pair(scan: ct.FanBeam, grid: ct.Grid) -> tuple[Work, Work]:
    """`line_fanflat`, forward and back. It uses one thread."""
    import astra

    unit = grid.spacing
    distances = scan.source_to_center, scan.source_to_detector - scan.source_to_center
    detector = scan.channel_pitch / unit, scan.channels, scan.angles.numpy()
    views = astra.create_proj_geom("fanflat", *detector, *(d / unit for d in distances))
    peer = astra.create_projector("line_fanflat", views, astra.create_vol_geom(*grid.shape))
    x, y = torch.rand(grid.shape).numpy(), torch.rand(scan.shape).numpy()
    return (
        lambda: astra.data2d.delete(astra.create_sino(x, peer)[0]),
        lambda: astra.data2d.delete(astra.create_backprojection(y, peer)[0]),
    )


def deepinv_pair(scan: ct.FanBeam, grid: ct.Grid) -> Work:
    from deepinv.physics import Tomography

    fan = {
        "pixel_spacing": grid.spacing,
        "source_radius": scan.source_to_center,
        "detector_radius": scan.source_to_detector - scan.source_to_center,
        "n_detector_pixels": scan.channels,
        "detector_spacing": scan.channel_pitch,
    }
    peer = Tomography(
        scan.angles.rad2deg().float(),
        grid.shape[0],
        normalize=False,
        fan_beam=True,
        fan_parameters=fan,
    )
    x = torch.rand(1, 1, *grid.shape)
    return lambda: peer.A_adjoint(peer.A(x))


class Svmbir:
    """`fan-curved`, on its own projections. Its first use of a geometry takes many minutes."""

    def __init__(
        self, scan: ct.FanBeam, grid: ct.Grid, truth: Tensor, noise: ct.ExponentialNoise
    ) -> None:
        import svmbir

        self._angles, self._shape = scan.angles.numpy().copy(), grid.shape
        self._geometry = {
            "geometry": "fan-curved",
            "dist_source_detector": scan.source_to_detector,
            "magnification": scan.source_to_detector / scan.source_to_center,
            "delta_channel": scan.channel_pitch,
            "delta_pixel": grid.spacing,
            "num_threads": torch.get_num_threads(),
            "verbose": 0,
        }
        exact = svmbir.project(truth.numpy()[None], self._angles, scan.channels, **self._geometry)
        y = noise.sample(torch.from_numpy(exact[:, 0]))
        self._y, self._weights = y.numpy()[:, None], (noise.f * noise.weights(y)).numpy()[:, None]

    def reconstruct(self, **settings: Any) -> Tensor:
        import svmbir

        rows, columns = self._shape
        settings |= {"num_rows": rows, "num_cols": columns, "sharpness": 1.5} | self._geometry
        return torch.from_numpy(
            svmbir.recon(self._y, self._angles, weights=self._weights, **settings)[0].copy()
        )

    def sweeps(self, count: int) -> Work:
        return partial(self.reconstruct, max_resolutions=0, max_iterations=count, stop_threshold=0)


class Rtk:
    """Joseph's projector and FDK, on a flat cone that turns the same way as ours.

    RTK turns about its y axis, with its source on z at angle 0. So its (z, y, x) array is our
    (rows, slices, columns), and its projections come view by view.
    """

    def __init__(self, scan: ct.ConeBeam, grid: ct.VolumeGrid) -> None:
        import itk

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self._itk, self._kind, self._scan, self._grid = itk, itk.Image[itk.F, 3], scan, grid
        self._orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
        for angle in scan.angles.rad2deg().tolist():
            self._orbit.AddProjection(scan.source_to_center, scan.source_to_detector, angle)

    def forward(self, x: Tensor) -> Tensor:
        step = self._itk.RTK.JosephForwardProjectionImageFilter[self._kind, self._kind]
        return self._run(step, self._views(torch.zeros(self._scan.shape)), self._volume(x))

    def back(self, y: Tensor) -> Tensor:
        step = self._itk.RTK.JosephBackProjectionImageFilter[self._kind, self._kind]
        return self._run(step, self._volume(torch.zeros(self._grid.shape)), self._views(y))

    def fdk(self, y: Tensor) -> Tensor:
        step = self._itk.RTK.FDKConeBeamReconstructionFilter[self._kind]
        return self._run(step, self._volume(torch.zeros(self._grid.shape)), self._views(y))

    def _run(self, kind: Any, result: Any, source: Any) -> Tensor:
        step = kind.New(Geometry=self._orbit)
        step.SetInput(0, result)
        step.SetInput(1, source)
        step.Update()
        return torch.from_numpy(self._itk.array_from_image(step.GetOutput())).transpose(0, 1)

    def _volume(self, x: Tensor) -> Any:
        steps = self._grid.spacing, self._grid.slice_spacing, self._grid.spacing
        return self._image(x, steps, (0, 0, 0))

    def _views(self, y: Tensor) -> Any:
        steps = self._scan.channel_pitch, self._scan.row_pitch, 1.0
        return self._image(y, steps, (self._scan.offset, self._scan.row_offset, 0))

    def _image(self, values: Tensor, steps: Sequence[float], offsets: Sequence[float]) -> Any:
        image = self._itk.image_from_array(values.transpose(0, 1).contiguous().numpy())
        sides = zip(image.shape[::-1], steps, offsets, strict=True)
        image.SetSpacing(steps)
        image.SetOrigin([(offset - (n - 1) / 2) * step for n, step, offset in sides])
        return image


class Mbirtorch:
    """Its projectors, FDK and MBIR, on a flat cone and a grid of cubes about the origin.

    Its data come view by view, and its volume is our (rows, columns, slices). Its offsets move the
    object's image, where ours move the detector. It compiles on first use.
    """

    def __init__(self, scan: ct.ConeBeam, grid: ct.VolumeGrid) -> None:
        import mbirtorch

        (rows, views, channels), (slices, *plane) = scan.shape, grid.shape
        distances = scan.source_to_detector, scan.source_to_center
        self._model = mbirtorch.ConeBeamModel((views, rows, channels), scan.angles, *distances)
        self._model.set_params(
            delta_det_channel=scan.channel_pitch,
            delta_det_row=scan.row_pitch,
            det_channel_offset=-scan.offset * scan.channel_pitch,
            det_row_offset=-scan.row_offset * scan.row_pitch,
            delta_voxel=grid.spacing,
            recon_shape=(*plane, slices),
            recon_slice_offset=0.0,
            verbose=0,
        )
        self.default_sharpness = self._model.get_params("sharpness")

    def forward(self, x: Tensor) -> Tensor:
        views = self._model.forward_project(x.movedim(0, -1).contiguous().numpy())
        return torch.from_numpy(views).transpose(0, 1)

    def back(self, y: Tensor) -> Tensor:
        return self._volume(self._model.back_project(self._views(y)))

    def fdk(self, y: Tensor) -> Tensor:
        return self._volume(self._model.recon_fdk(self._views(y)))

    def reconstruct(self, y: Tensor, weights: str, sharpness: float) -> Tensor:
        import mbirtorch

        views, order = self._views(y), np.random.default_rng(0)
        self._model.set_params(sharpness=sharpness)
        volume, _ = self._model.recon(
            views, mbirtorch.gen_weights(views, weights), logfile_path=None, rng=order
        )
        return self._volume(volume)

    def _views(self, y: Tensor) -> np.ndarray:
        return y.transpose(0, 1).contiguous().numpy()

    def _volume(self, x: np.ndarray) -> Tensor:
        return torch.from_numpy(x).movedim(-1, 0)


def scipy_restoration(
    detector: ct.Detector, counts: Tensor, beta: float, tol: float
) -> tuple[Work, Work]:
    """Sparse CG with Jacobi, view by view: from the counts, and from matrices built beforehand."""
    from scipy import sparse
    from scipy.sparse.linalg import cg

    assert detector.crosstalk is not None
    rows, _, channels = counts.shape
    kernel, eye = detector.crosstalk.kernel.numpy(), sparse.eye
    module = sum(
        kernel[i, j] * sparse.kron(eye(16, k=i - 1), eye(16, k=j - 1)) for i, j in np.ndindex(3, 3)
    )
    by_module = np.arange(rows * channels).reshape(rows, -1, 16).swapaxes(0, 1).ravel().argsort()
    leak = sparse.kron(eye(channels // 16), module).tocsr()[by_module][:, by_module]
    B = leak @ sparse.diags((detector.photons * torch.as_tensor(detector.gain)).flatten().numpy())
    along, across = (eye(n - 1, n, 1) - eye(n - 1, n) for n in (channels, rows))
    D = sparse.vstack([sparse.kron(eye(rows), along), sparse.kron(across, eye(channels))])

    roughness, air = (beta * D.T @ D).tocsr(), B @ np.ones(rows * channels)

    def system(y: np.ndarray) -> tuple[Any, ...]:
        weighted = B.T @ sparse.diags(np.maximum(y, 1))
        H = (weighted @ B + roughness).tocsr()
        return H, weighted @ y, y / air, sparse.diags(1 / H.diagonal())

    def solve(systems: Iterable[tuple[Any, ...]]) -> np.ndarray:
        return np.stack([cg(H, b, start, rtol=tol, M=M)[0] for H, b, start, M in systems])

    views = counts.double().transpose(0, 1).flatten(1).numpy()
    return lambda: solve(map(system, views)), partial(solve, list(map(system, views)))
