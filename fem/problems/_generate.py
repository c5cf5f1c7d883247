"""Solving a problem's samples in fixed blocks: from the cache, here, in worker processes or on a cluster."""

import os
import threading
import time
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import cloudpickle
import joblib
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from fem.checks import integer
from fem.problems._cache import BlockCache
from fem.problems._fingerprint import fingerprint, is_ours
from fem.problems._sampler import Sampler

_WORKERS_PAY_AFTER = 6.0  # seconds of remaining work that repay starting processes
_LOCK = threading.Lock()  # a cluster's worker may have threads, which would share one problem and one BLAS setting


def generate(
    problem: Sampler,
    n: int,
    seed: int,
    jobs: int | None,
    progress: bool,
    cache: str | os.PathLike[str] | None,
    scheduler: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs and outputs of `problem.dataset`."""
    n = integer(n, "n", 1)
    seed = integer(seed, "seed", 0)
    if jobs not in (None, -1):
        integer(jobs, "jobs", 1)
    if scheduler is not None and (jobs is not None or not isinstance(scheduler, str) or not scheduler):
        raise ValueError(
            "Give either the address of a scheduler, such as tcp://HOST:8786, or a number of jobs; "
            f"received {scheduler!r} and {jobs!r}."
        )
    name = type(problem).__name__
    # One BLAS thread everywhere, because each number of threads rounds differently.
    with threadpool_limits(1), tqdm(total=n, desc=name, unit="sample", disable=not progress, delay=1) as bar:
        run = _Run(problem, n, seed, cache, bar)
        blocks = [range(start, min(start + problem._block, n)) for start in range(0, n, problem._block)]
        todo = [block for block in blocks if not run.restore(block)]
        workers = joblib.cpu_count() if jobs is None or jobs == -1 else jobs
        if scheduler is not None:
            from fem.problems._cluster import backend

            with backend(scheduler) as cluster:
                todo = run.solve_in_workers(todo, -1, asked=True, backend=cluster)
        else:
            todo = run.solve_while_quick(todo) if jobs is None else todo
            if min(workers, len(todo)) > 1:
                todo = run.solve_in_workers(todo, workers, asked=jobs is not None)
        for block in todo:
            run.solve_here(block)
    return run.inputs, run.outputs


class _Run:
    """The samples of one call, which are filled in block by block."""

    def __init__(self, problem: Sampler, n: int, seed: int, cache: str | os.PathLike[str] | None, bar: tqdm) -> None:
        self.problem, self.seed, self.bar = problem, seed, bar
        self.inputs = np.empty((0, 0))
        self.outputs = np.empty((n, problem.output_space.dim))
        self.given = None  # a subclass's own `sample` can only make all inputs at once
        if not is_ours(type(problem).sample):
            self.given = np.asarray(problem.sample(n, seed), dtype=float)
            if self.given.shape[:1] != (n,):
                raise ValueError(f"sample({n}, seed) must return {n} rows, not shape {self.given.shape}.")
            self.given = self.given.reshape(n, -1)
        self.cache = None
        if cache is not None:
            evidence: list[object] = [problem]
            if not is_ours(type(problem)):  # a solver may read what no fingerprint sees, such as a file
                evidence += _solve(problem, self.draws(range(1)), range(1))
            self.cache = BlockCache(cache, f"{type(problem).__name__}-{fingerprint(evidence)}-seed{seed}")

    def draws(self, block: range) -> np.ndarray:
        """The checked inputs of a block."""
        draws = self.problem._draws(self.seed, block) if self.given is None else self.given[block]
        name, space = type(self.problem).__name__, self.problem.input_space
        width = self.problem._inputs(draws).shape[1:]
        if len(width) != 1 or (space is not None and width != (space.dim,)):
            raise ValueError(
                f"{name} drew an input of shape {width}, which does not fit its input_space. Draw a vector "
                "of nodal values, or set input_space = None for a vector of plain parameters."
            )
        if not np.isfinite(draws).all():
            raise ValueError(f"{name} drew an input with NaN or infinity. Inputs must be finite.")
        return draws

    def restore(self, block: range) -> bool:
        """Take a block from the cache, and say whether it was there."""
        stored = self.cache.load(block) if self.cache else None
        if stored is None or (self.given is not None and not np.array_equal(stored[0], self.given[block])):
            return False
        self.record(block, *stored, store=False)
        return True

    def record(self, block: range, inputs: np.ndarray, outputs: np.ndarray, store: bool = True) -> None:
        if store and self.cache:
            self.cache.save(block, inputs, outputs)
        if not len(self.inputs):
            self.inputs = np.empty((len(self.outputs), inputs.shape[1]))
        self.inputs[block], self.outputs[block] = inputs, outputs
        self.bar.update(len(block))

    def solve_here(self, block: range) -> None:
        if not self.restore(block):  # another run may have finished it meanwhile
            self.record(block, *_solve(self.problem, self.draws(block), block))

    def solve_while_quick(self, todo: list[range]) -> list[range]:
        """Solve blocks here until the rest is seen to be worth workers, and return that rest."""
        for done, block in enumerate(todo, 1):
            start = time.perf_counter()
            self.solve_here(block)
            seconds = time.perf_counter() - start
            telling = done > 1 or seconds > _WORKERS_PAY_AFTER  # the first block also pays for the set-up
            if telling and seconds * (len(todo) - done) > _WORKERS_PAY_AFTER:
                return todo[done:]
        return []

    def solve_in_workers(self, todo: list[range], workers: int, asked: bool, backend: Any = None) -> list[range]:
        """Solve blocks in other processes, and return those that they could not take."""
        left = set(todo)

        def tasks(pickled: bytes) -> Iterator[tuple]:
            for block in todo:
                if not (self.cache and self.given is None and self.cache.has(block)):
                    # In a tuple, because joblib would scatter a bare array to one Dask worker, and lose it with it.
                    yield joblib.delayed(_work)((pickled, self.draws(block), block))

        try:
            pickled = cloudpickle.dumps((self.problem, self.problem._revision))
        except Exception as error:  # noqa: BLE001 - an attribute may refuse in any way
            reason = str(error)
        else:
            reason = ""
            pool = joblib.Parallel(workers, backend, return_as="generator_unordered", batch_size=1, max_nbytes=None)
            for result in pool(tasks(pickled)):
                if isinstance(result, str):
                    reason = result
                    continue
                self.record(*result)
                left.remove(result[0])
        if reason and asked:
            warnings.warn(
                f"{type(self.problem).__name__} cannot be sent to workers ({reason}), so it runs here. "
                "Define it in an importable module, and keep factorisations in a cached_property.",
                stacklevel=4,
            )
        return sorted(left, key=lambda block: block.start)


def _solve(problem: Sampler, draws: np.ndarray, block: range) -> tuple[np.ndarray, np.ndarray]:
    name, dim = type(problem).__name__, problem.output_space.dim
    if is_ours(type(problem).solve):
        return problem._inputs(draws), problem.solve(draws)
    outputs = [np.array(problem.solve(row.copy()), dtype=float) for row in draws]
    for index, output in zip(block, outputs, strict=True):
        if output.shape != (dim,):
            raise ValueError(f"{name}.solve must return shape ({dim},) to fit its output_space, not {output.shape}.")
        if not np.isfinite(output).all():
            raise RuntimeError(f"{name} did not converge on sample {index}: its output holds NaN or infinity.")
    return problem._inputs(draws), np.array(outputs)


@lru_cache(maxsize=1)
def _unpack(pickled: bytes) -> Sampler:
    """The parent's problem, kept from block to block along with its factorisations."""
    problem, revision = cloudpickle.loads(pickled)
    if problem._revision != revision:
        raise ImportError("they have another version of it")
    return problem


def _work(task: tuple[bytes, np.ndarray, range]) -> tuple[range, np.ndarray, np.ndarray] | str:
    """Solve a block in a worker. If the problem cannot be unpacked there, return the reason."""
    pickled, draws, block = task
    with _LOCK:
        try:
            problem = _unpack(pickled)
        except (ImportError, AttributeError) as error:
            return str(error)
        with threadpool_limits(1):
            return block, *_solve(problem, draws, block)
