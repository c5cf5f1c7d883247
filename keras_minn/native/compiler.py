"""The one way in which a function becomes a compiled kernel."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

_TYPES = {
    "f": "float32[::1]",
    "m": "float32[:, ::1]",
    "i": "int32[::1]",
    "t": "int64[:, ::1]",
    "n": "int64",
    "x": "float32",
    "b": "boolean",
}


@cache
def _sources() -> str:
    """A digest of this package's sources, which hold every function and constant that a kernel uses."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


class _Cache(FunctionCache):
    def _index_key(self, signature: Any, codegen: Any) -> tuple:
        """Numba watches a kernel's own file only, but compiles in what it imports, such as the size of a buffer."""
        return *super()._index_key(signature, codegen), _sources()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs the next process a compilation, and this one nothing
            super().save_overload(signature, compiled)


def kernel(arguments: str = "") -> Callable[[Callable], Any]:
    """Compile to run outside the interpreter lock, and keep the result on disk where that is possible.

    `arguments` has a letter of `_TYPES` for each. The kernel is then built at once and for those types alone, and
    may reorder its sums. Without them it is built for the types of each call, and keeps the order.
    """
    liberties = {"contract", "reassoc", "nsz", "arcp"} if arguments else False

    def decorate(function: Callable) -> Any:
        compiled: Any = numba.njit(nogil=True, error_model="numpy", fastmath=liberties)(function)
        with suppress(RuntimeError):  # no writable cache folder
            compiled._cache = _Cache(function)
        if arguments:
            types = ", ".join(_TYPES[letter] for letter in arguments.replace(" ", ""))
            compiled.compile(f"({types},)")
            compiled.disable_compile()
        return compiled

    return decorate
