"""numba's cache on disk, made so that a damaged or a full one costs only time."""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


class _Sealed(CompileResultCacheImpl):
    """Stores a checksum too, since damaged machine code would still load and then crash."""

    def reduce(self, cres: Any) -> tuple[int, bytes]:
        stored = dumps(super().reduce(cres))
        return zlib.crc32(stored), stored

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, stored = payload
        if zlib.crc32(stored) != checksum:
            raise ValueError("A compiled kernel is damaged.")
        return super().rebuild(target_context, pickle.loads(stored))


class ForgivingCache(FunctionCache):
    _impl_class = _Sealed

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # The index is written first, and must not point at another kernel's old file.
            with suppress(OSError):
                self.flush()
