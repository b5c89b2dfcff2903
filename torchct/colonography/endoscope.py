"""Views from inside the colon, by ray casting."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from torchct._checks import count, positive_number
from torchct._files import atomically
from torchct.colonography.voxels import WALL, Spacing, as_hounsfield

_STEPS_AT_ONCE, _FARTHEST = 8, 200.0  # mm
_MUCOSA = 0.95, 0.6, 0.52
_Point = Tensor | Sequence[float]


class Endoscope:
    """A camera with a lamp, which sees the surface at -500 HU.

    Points are in mm from the first voxel along the volume's axes, as `centreline` gives them.

    Args:
        volume: attenuation (slices, rows, columns) in 1/mm, cleansed.
        spacing: mm along those axes.
        size: of a view, in pixels.
        degrees: its field of view.
    """

    def __init__(
        self, volume: Tensor, spacing: Spacing, size: int = 256, degrees: float = 100.0
    ) -> None:
        # The clearance is above 0 in gas. Beyond the volume it is sampled as 0, which ends a ray.
        self._clearance = (
            torch.from_numpy(as_hounsfield(volume, spacing)).neg_().add_(WALL)[None, None]
        )
        self._extent = (torch.tensor(volume.shape) - 1) * torch.tensor(spacing).float()
        self._step = min(spacing)
        if positive_number("degrees", degrees) >= 180:
            raise ValueError(f"The field of view must be below 180 degrees, not {degrees}.")
        self._film = torch.linspace(-1, 1, count("size", size)) * math.tan(
            math.radians(degrees) / 2
        )

    def view(self, eye: _Point, target: _Point, up: _Point = (0.0, -1.0, 0.0)) -> Tensor:
        """The picture, (size, size, 3) in RGB from 0 to 1.

        Args:
            eye: the camera's place, in the gas.
            target: a point that it looks at.
            up: the direction of the picture's top.
        """
        eye, target, up = (
            torch.as_tensor(point, dtype=torch.float32) for point in (eye, target, up)
        )
        ahead = normalize(target - eye, dim=0)
        down = -_upright(up, ahead)
        right = torch.linalg.cross(ahead, down)
        ways = normalize(
            ahead + self._film[:, None, None] * down + self._film[:, None] * right, dim=-1
        ).view(-1, 3)

        distance = self._cast(eye, ways)
        hits, nudges = eye + distance[:, None] * ways, torch.eye(3) * self._step
        normals = normalize(
            self._sample(hits[:, None] + nudges) - self._sample(hits[:, None] - nudges), dim=1
        )
        facing, lit = (normals * ways).sum(1, keepdim=True).abs(), 1 / (1 + (distance / 70) ** 2)
        colour = (0.15 + 0.8 * facing) * torch.tensor(_MUCOSA) + 0.2 * facing**30
        return (colour * lit[:, None]).clamp(0, 1).view(len(self._film), -1, 3)

    def fly_through(
        self, path: str | Path, points: Tensor, every: int = 3, overwrite: bool = False
    ) -> int:
        """Save a GIF of a flight, and return the number of its frames.

        Args:
            path: the file.
            points: (points, 3), as `centreline` gives them.
            every: the points from one frame to the next.
            overwrite: whether a file there may be replaced.
        """
        from PIL import Image

        frames, up, points = [], torch.tensor([0.0, -1.0, 0.0]), points.float()
        for n in range(0, max(len(points) - 5, 1), count("every", every)):
            target = points[n + 1 : n + 20].mean(0)
            up = _upright(
                up, normalize(target - points[n], dim=0)
            )  # carried along, so it never spins
            frames.append(Image.fromarray((255 * self.view(points[n], target, up)).byte().numpy()))
        with atomically(Path(path).expanduser(), overwrite) as temporary:
            frames[0].save(
                temporary, "GIF", save_all=True, append_images=frames[1:], duration=80, loop=0
            )
        return len(frames)

    def _sample(self, points: Tensor) -> Tensor:
        places = (points * (2 / self._extent) - 1).flip(-1)
        parts = 2 if places.numel() % 6 == 0 else 1  # torch shares only a batch among its threads
        volume = self._clearance.expand(parts, -1, -1, -1, -1)
        return grid_sample(volume, places.view(parts, 1, 1, -1, 3), align_corners=True).view(
            points.shape[:-1]
        )

    def _cast(self, eye: Tensor, ways: Tensor) -> Tensor:
        """Return each ray's distance to the wall: step by voxels, and interpolate the last step."""
        distance, flying = torch.full((len(ways),), _FARTHEST), torch.arange(len(ways))
        last, steps = self._sample(eye).expand(len(ways)), torch.arange(1, _STEPS_AT_ONCE + 1)
        for done in range(0, int(_FARTHEST / self._step), _STEPS_AT_ONCE):
            ahead = self._sample(eye + ((done + steps) * self._step)[:, None] * ways[flying, None])
            stopped, first = (ahead <= 0).max(1)
            samples = torch.cat([last[stopped, None], ahead[stopped]], 1)
            first = first[stopped, None]
            before, after = samples.gather(1, first), samples.gather(1, first + 1)
            share = (before / (before - after).clamp(min=1e-6)).clamp(0, 1)
            distance[flying[stopped]] = (done + first + share)[:, 0] * self._step
            flying, last = flying[~stopped], ahead[~stopped, -1]
            if len(flying) == 0:
                break
        return distance


def _upright(up: Tensor, ahead: Tensor) -> Tensor:
    """Return the unit vector nearest to `up` that is perpendicular to `ahead`."""
    if torch.linalg.cross(up, ahead).norm() < 1e-3:
        up = ahead.roll(1) * torch.tensor([1.0, -1.0, 1.0])
    return normalize(up - (up @ ahead) * ahead, dim=0)
