"""Compiled CPU kernels for training and prediction. Numba builds them for the processor at hand."""

from functools import cache
from importlib import import_module


@cache
def unavailable() -> str | None:
    """Return the reason why the kernels cannot run here, or None if they can."""
    try:
        numba = import_module("numba")
    except (ImportError, OSError) as error:
        return f"Numba cannot be imported ({error})"
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None
