"""Sending joblib's work to a Dask cluster."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import Any

try:
    import dask
    import distributed
    from joblib._dask import DaskDistributedBackend
except ImportError as error:
    raise ImportError("A scheduler needs Dask. Run: pip install 'dask[distributed]'") from error


class _Lost(Exception):
    """The cluster gave a task up, as opposed to the task raising."""


class _Backend(DaskDistributedBackend):
    """joblib's Dask backend, which by itself waits for ever for a task that the cluster gave up."""

    def submit(self, func: Any, callback: Callable[[Any], None]) -> Future:
        def report(future: Future) -> None:
            if failure := future.exception():
                callback(_Lost(failure))

        future = super().submit(func, callback)
        future.add_done_callback(report)
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        if isinstance(out, CancelledError | asyncio.CancelledError):
            out = _Lost(out)
        if isinstance(out, _Lost):
            raise out
        return super().retrieve_result_callback(out)

    def effective_n_jobs(self, n_jobs: int) -> int:
        # Given one job, joblib would run it here. The spare tasks also feed workers that join later.
        return max(2, 2 * super().effective_n_jobs(n_jobs))


@contextmanager
def backend(address: str) -> Iterator[Any]:
    """A joblib backend for the cluster whose scheduler is at `address`."""
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ConnectionError(
            f"Cannot reach a Dask scheduler at {address} ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints, such as tcp://HOST:8786."
        ) from error
    try:
        try:
            client.wait_for_workers(1, timeout=dask.config.get("distributed.comm.timeouts.connect"))
        except TimeoutError as error:
            raise TimeoutError(
                f"The Dask scheduler at {address} has no workers. Start some with `dask worker {address} --nthreads 1`."
            ) from error
        yield _Backend(client=client)
    except _Lost as lost:
        [cause] = lost.args
        if isinstance(cause, CancelledError | asyncio.CancelledError | OSError):
            raise ConnectionError(
                f"The Dask scheduler at {address} went away. Start it again; samples in the cache are kept."
            ) from cause
        raise RuntimeError(
            f"The Dask cluster at {address} could not run a block of samples ({type(cause).__name__}: {cause}). "
            "Give its scheduler and workers this version of keras-minn, and enough memory."
        ) from cause
    finally:
        client.close()
