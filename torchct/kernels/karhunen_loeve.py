"""KL-PWLS across views in one pass over the sinogram, and its gradient.

Rows are the views of all batch items, and members[row] lists the rows of a window. A window's
components lie side by side in one float64 vector. basis[row, k, l] is member k's share in
component l.
"""

from torchct.kernels.compiler import helper, kernel, summation
from torchct.kernels.tables import LEAST_WEIGHT, Array
from torchct.kernels.vectors import Vector, Width, load, store, total, zeros

# What elimination leaves in the scratch array for each channel.
_RATIO, _SOLVED, _ADJOINT = range(3)


@summation
def _centred_product(a: Array, mean_a: float, b: Array, mean_b: float) -> float:
    product = 0.0
    for i in range(len(a)):
        product += (a[i] - mean_a) * (b[i] - mean_b)
    return product


@kernel
def covariances(y: Array, means: Array, members: Array, out: Array, first: int, last: int) -> None:
    for row in range(first, last):
        for k, a in enumerate(members[row]):
            for j, b in enumerate(members[row, : k + 1]):
                product = _centred_product(y[a], means[a], y[b], means[b])
                out[row, k, j] = out[row, j, k] = product / max(y.shape[1] - 1, 1)


@kernel
def covariances_backward(y: Array, means: Array, members: Array, d_out: Array, d_y: Array) -> None:
    for row in range(len(members)):
        for k, a in enumerate(members[row]):
            for j, b in enumerate(members[row]):
                factor = (d_out[row, k, j] + d_out[row, j, k]) / max(y.shape[1] - 1, 1)
                target, source, mean = d_y[a], y[b], means[b]
                for i in range(len(source)):
                    target[i] += factor * (source[i] - mean)


@helper
def _components(
    y: Array, weights: Array, members: Array, basis: Array, channel: int, window: Width
) -> tuple[Vector, Vector]:
    value, weight = zeros(basis, window), zeros(basis, window) + LEAST_WEIGHT
    for k in range(len(window)):
        share = load(basis, k * len(window), window)
        value += share * y[members[k], channel]
        weight += share * share * weights[members[k], channel]
    return value, weight


@helper
def _slot(channel: int, kind: int, window: Width) -> int:
    return (3 * channel + kind) * len(window)


@helper
def _eliminate(
    problem: tuple[Array, ...], row: int, d_out: Array | None, scratch: Array, window: Width
) -> None:
    """Eliminate downwards in (W + D' S D) q = W y; with `d_out`, in the adjoint system too.

    It carries each pivot's excess over the coupling. That is a sum of positive terms, so no
    penalty, however strong, cancels the weights.
    """
    y, weights, beta, members, basis, own_share, eigenvalues = problem
    softness = 1 / load(eigenvalues[row], 0, window)
    own = load(own_share[row], 0, window)
    ratio = excess = rhs = adjoint_rhs = zeros(basis, window)
    for i in range(y.shape[1]):
        value, weight = _components(y, weights, members[row], basis[row], i, window)
        excess, rhs = weight + ratio * excess, weight * value + ratio * rhs
        if d_out is not None:
            adjoint_rhs = own * d_out[row, i] + ratio * adjoint_rhs
        coupling = softness * (beta[row, i] if i < y.shape[1] - 1 else 0.0)
        inverse_pivot = 1 / (excess + coupling)
        ratio = coupling * inverse_pivot
        store(scratch, _slot(i, _RATIO, window), ratio)
        store(scratch, _slot(i, _SOLVED, window), rhs * inverse_pivot)
        store(scratch, _slot(i, _ADJOINT, window), adjoint_rhs * inverse_pivot)


@helper
def _substitute(scratch: Array, channel: int, kind: int, after: Vector, window: Width) -> Vector:
    ratio = load(scratch, _slot(channel, _RATIO, window), window)
    return load(scratch, _slot(channel, kind, window), window) + ratio * after


@kernel
def restore(
    problem: tuple[Array, ...], out: Array, scratch: Array, window: Width, first: int, last: int
) -> None:
    own_share = problem[5]
    for row in range(first, last):
        _eliminate(problem, row, None, scratch, window)
        own, q = load(own_share[row], 0, window), zeros(scratch, window)
        for i in range(out.shape[1] - 1, -1, -1):
            q = _substitute(scratch, i, _SOLVED, q, window)
            out[row, i] = total(own * q)


@kernel
def restore_backward(
    problem: tuple[Array, ...],
    d_out: Array,
    gradients: tuple[Array, ...],
    scratch: Array,
    window: Width,
) -> None:
    """Add to the gradients, which are in the order of `problem` less its members."""
    y, weights, beta, members, basis, _, eigenvalues = problem
    d_y, d_weights, d_beta, d_basis, d_own_share, d_eigenvalues = gradients
    for row in range(len(y)):
        _eliminate(problem, row, d_out, scratch, window)
        softness = 1 / load(eigenvalues[row], 0, window)
        q = z = d_own = d_softness = zeros(scratch, window)
        for i in range(y.shape[1] - 1, -1, -1):
            q_after, z_after = q, z
            q = _substitute(scratch, i, _SOLVED, q, window)
            z = _substitute(scratch, i, _ADJOINT, z, window)
            d_own += q * d_out[row, i]
            if i < y.shape[1] - 1:
                d_coupling = (z_after - z) * (q - q_after)
                d_softness += d_coupling * beta[row, i]
                d_beta[row, i] = total(d_coupling * softness)

            value, weight = _components(y, weights, members[row], basis[row], i, window)
            d_value, d_weight = weight * z, (value - q) * z
            for k in range(len(window)):
                member, at = members[row, k], k * len(window)
                share = load(basis[row], at, window)
                d_y[member, i] += total(share * d_value)
                d_weights[member, i] += total(share * share * d_weight)
                d_share = d_value * y[member, i] + 2 * share * d_weight * weights[member, i]
                store(d_basis[row], at, load(d_basis[row], at, window) + d_share)
        store(d_own_share[row], 0, d_own)
        store(d_eigenvalues[row], 0, 0 - d_softness * softness * softness)
