"""Refusing a bare array that does not look like line integrals."""

from torch import Tensor

from torchct.noise.filters import percentile

_DEEPEST = 50  # no real line integral is larger


def check_unlabelled(y: Tensor) -> None:
    """Tables often come with their angles or positions, which rise as no measurement does."""
    borders = {"first channel": y[:, 0], "last channel": y[:, -1], "first view": y[0]}
    for name, values in borders.items():
        steps = values.diff()
        if len(steps) > 7 and (steps - steps.mean()).abs().max() < 0.1 * steps.mean().abs():
            raise ValueError(
                f"The {name} runs evenly from {values[0]:.4g} to {values[-1]:.4g}, like a list of"
                ' angles or positions. Delete it; or in a table, title a column of angles "angle";'
                " or state read.kind, if it was measured."
            )


def is_brightest_at_ends(y: Tensor) -> bool:
    """Return whether these can only be intensities, with an object's shadow in their middle."""
    profile = y.mean(0)
    middle = profile[len(profile) // 4 : -len(profile) // 4].mean()
    return bool(y.min() >= 0 and 0.5 < profile[[0, -1]].mean() * 0.97 > middle)


def why_no_line_integrals(y: Tensor, dead: tuple[int, ...] = ()) -> str | None:
    y = y[:, [n for n in range(y.shape[1]) if n not in dead] or slice(None)] if dead else y
    profile = y.mean(0)
    edges = (profile[0] + profile[-1]) / 2
    middle = profile[len(profile) // 4 : -len(profile) // 4].mean()
    deep = (y <= _DEEPEST).count_nonzero() < max(1, int(0.95 * y.numel()))
    # Line integrals this even and this near 1 would be those of a slab wider than the detector.
    low, high = (percentile(y.detach().numpy().ravel(), percent) for percent in (2, 98))
    is_faint = 0.5 < low < high < 1.25 and abs(edges - 1) < 0.1 and middle < edges
    # In a half fan, one end sees air and the other the object's middle.
    air, other = profile[[0, -1]].sort().values
    is_half_fan = abs(air) < 0.05 and abs(other - 1) > 0.15 and middle > 0.4 * other
    if deep or is_faint or (middle < 0.97 * edges > 0.1 and not is_half_fan):
        return (
            f"The values reach {y.max():.4g} and are {edges:.4g} at the detector's ends, which"
            " looks like intensities. State read.kind=counts; or read.kind=sinogram, if they are"
            " line integrals."
        )
    return None
