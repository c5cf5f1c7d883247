"""The one way in which a function becomes a compiled kernel."""

from collections.abc import Callable
from contextlib import suppress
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


class _Cache(FunctionCache):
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
