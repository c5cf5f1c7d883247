"""Threads for kernels that release the interpreter lock. Work is split the same way every time, so runs repeat."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_CACHE_LINE = 64  # bytes
_lock = threading.Lock()
_limits: list[Any] = []  # one for each caller within `one_blas_thread`; the first holds the user's setting


def usable_cores() -> int:
    """Return the number of threads that the user allows TensorFlow, if that is loaded, or else of usable cores."""
    config = getattr(sys.modules.get("tensorflow"), "config", None)
    allowed = config.threading.get_intra_op_parallelism_threads() if config else 0
    return int(allowed or _cores())


@cache
def _cores() -> int:
    import joblib

    return joblib.cpu_count(only_physical_cores=True)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 - it brings a second BLAS, which must be loaded to be found

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, since its threads spin while they wait, which starves ours.

    The last caller to leave restores the setting.
    """
    with _lock:
        _limits.append(None if _limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()


class Team:
    """A fixed number of threads, its members, which all run the same function."""

    def __init__(self, size: int) -> None:
        self.size = max(size, 1)
        self._pool = ThreadPoolExecutor(max(self.size - 1, 1), "keras-minn")

    def run(self, work: Callable[[int], T]) -> list[T]:
        """Return `work(member)` for every member. The calling thread is member 0."""
        others = [self._pool.submit(work, member) for member in range(1, self.size)]
        try:
            first = work(0)
        finally:
            wait(others)
        return [first, *(other.result() for other in others)]

    def share(self, count: int, member: int) -> tuple[int, int]:
        """Return the start and the end of a member's part of `range(count)`."""
        return count * member // self.size, count * (member + 1) // self.size


def aligned(count: int, dtype: DTypeLike) -> np.ndarray:
    """Return zeros that start on a cache line. The system provides their pages on first use."""
    size = count * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype)
