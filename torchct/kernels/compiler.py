"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from torchct.kernels.caching import ForgivingCache

# NaN and infinity keep their meaning. Kernels allocate nothing, so they count no references.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


def _fingerprint() -> str:
    """Hash all kernel files and the bounds check, since numba's own cache key misses them."""
    digest = hashlib.sha256(str(numba.config.BOUNDSCHECK).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:8]


_FINGERPRINT = _fingerprint()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop that releases the GIL, cached on disk if any place is writable."""
    function.__qualname__ += f"_{_FINGERPRINT}"
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = ForgivingCache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def viewer(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that returns part of an array, which needs numba's runtime on."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS | {"_nrt": True})(
        function
    )


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that is too long to inline at each call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def summation(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper whose sums may be taken in any order, which lets its loops vectorise."""
    return numba.njit(**_OPTIONS | {"fastmath": {"contract", "reassoc"}})(function)


def by_table_type(implementations: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    """Make a helper that is chosen at compile time by the named tuple that it is given first."""

    def chosen(table: Any, *args: Any) -> Any:
        raise TypeError("Only kernels can call this.")

    @numba.extending.overload(chosen, strict=False, jit_options={"forceinline": True, **_OPTIONS})
    def choose(table: Any, *args: Any) -> Callable[..., Any]:
        return implementations[table.instance_class]

    return chosen
