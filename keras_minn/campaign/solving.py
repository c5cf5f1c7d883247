"""Running the user's solver once for each row of a design.

A run is known by its inputs. So the same call goes on after an interruption, and a longer design, or another one, adds
its new rows to the same folder.
"""

import shutil
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path

import joblib
from tqdm.auto import tqdm

from fem.checks import integer, positive
from fem.files import PathLike
from fem.formats.names import listed

from ..folder.claim import Claim
from ..folder.writing import check_writable
from . import process, runs
from .design import GivenDesign, Row, read_design
from .inputs import inputs_of
from .runs import Run, Runs
from .section import Section, StudyFile
from .solver import Solver


def solve(
    study: StudyFile,
    design: GivenDesign,
    out: PathLike,
    *,
    jobs: int | None = None,
    timeout: float | None = None,
    scheduler: str | None = None,
    retry: bool = False,
    overwrite: bool = False,
    verbose: int = 1,
) -> Runs:
    """Run the `solver` of a study file once for each row of `design`, each in a folder of its own under `out`.

    A run that fails is recorded with its cause, and the others go on. Rows that `out` already holds are not run again.

    Args:
        study: the TOML file, or a dict with its keys. Its command is run, so use only files that you trust.
        design: a table's file, or what `plan` returns.
        jobs: runs at a time; by default one for each core.
        timeout: the most seconds for a run, in place of the file's `timeout`.
        scheduler: the address of a Dask cluster to run on. Its workers must see `out` under the same path.
        retry: run again the rows that failed before.
        overwrite: delete all earlier runs first.
        verbose: 1 for a progress bar, or 0.

    Returns:
        All runs in `out`. Their `dataset()` is what `train` takes.
    """
    file = Section.read(study)
    solver = Solver.of(file)
    rows = read_design(design, inputs_of(file))
    jobs = joblib.cpu_count() if jobs is None else integer(jobs, "jobs", 1)
    timeout = solver.timeout if timeout is None else positive(timeout, "timeout")
    done = solve_rows(solver, rows, Path(out), jobs, timeout, scheduler, retry, overwrite, verbose)
    if done.failed:
        first = done.failed[0]
        log = done.folder / first.path / process.LOG
        failed = f"{len(done.failed)} of {len(done.failed) + len(done.solved)} runs failed"
        sentence = f"{failed}, the first because {first.failure}. Its log is {log}, and failed.csv lists all."
        if not done.solved:
            raise RuntimeError(sentence)
        warnings.warn(sentence, stacklevel=2)
    return done


def solve_rows(
    solver: Solver,
    rows: Sequence[Row],
    out: Path,
    jobs: int = 1,
    timeout: float | None = None,
    scheduler: str | None = None,
    retry: bool = False,
    overwrite: bool = False,
    verbose: int = 0,
) -> Runs:
    """Run those of the `rows` that `out` lacks, and return all its runs."""
    check_runnable(solver, rows[0], out, here=scheduler is None)
    claim = Claim.take(out.resolve(), out)
    try:
        with _executor(jobs, scheduler) as (executor, run):
            waiting = _prepare(out, solver, rows, retry, overwrite)
            _run_all(out, solver, waiting, executor, partial(run, timeout=timeout), verbose)
    finally:
        if (out / runs.MANIFEST).exists():
            runs.remove_runs(out)
            runs.write_tables(Runs.read(out))
        claim.release()
    return Runs.read(out)


def check_runnable(solver: Solver, row: Row, out: Path, here: bool = True) -> None:
    """Raise now if rows like this one could not be run, `here` or on a cluster, and kept in `out`."""
    solver.check(list(row))
    if here:
        solver.check_program()
    is_foreign = out.exists() and not (out / runs.MANIFEST).is_file() and (not out.is_dir() or any(out.iterdir()))
    if is_foreign:
        raise FileExistsError(f"{out} exists and holds no runs of `solve`, so it is never written; choose another name")
    check_writable(out, out)


def _prepare(out: Path, solver: Solver, rows: Sequence[Row], retry: bool, overwrite: bool) -> dict[int, Row]:
    """Make the folder ready, and return the rows that are still to be run by their numbers."""
    out.mkdir(exist_ok=True)
    runs.remove_runs(out, finished_too=overwrite)
    if (out / runs.MANIFEST).exists():
        _check_same_campaign(Runs.read(out), solver, rows[0])
    runs.write_manifest(out, solver)

    earlier = Runs.read(out)
    asked = {_identity(row) for row in rows}
    finished = list(earlier.solved)
    for run in earlier.failed:
        # If nothing was solved, the fault lay in the setup and not in the rows.
        if not earlier.solved or (retry and _identity(run.inputs) in asked):
            shutil.rmtree(out / run.path)
        else:
            finished.append(run)
    return _numbered(rows, finished)


def _check_same_campaign(earlier: Runs, solver: Solver, row: Row) -> None:
    if not earlier.solved:
        return
    names = list(earlier.solved[0].inputs)
    if set(names) != set(row):
        raise ValueError(
            f"The runs in {earlier.folder} have the inputs {listed(names)}, and the new ones {listed(list(row))}. "
            "Choose another folder, or pass overwrite=True."
        )
    if not earlier.came_from(solver):
        warnings.warn(f"The runs in {earlier.folder} were made by another command, and are kept.", stacklevel=5)


def _numbered(rows: Sequence[Row], finished: Sequence[Run]) -> dict[int, Row]:
    """The rows that no finished run stands for. Each takes its number in the design, unless a run has that."""
    unmatched = Counter(_identity(run.inputs) for run in finished)
    taken = {run.number for run in finished}
    spare = count(max(*taken, 0, 0) + 1)
    waiting = {}
    for number, row in enumerate(rows, 1):
        if unmatched[_identity(row)]:
            unmatched[_identity(row)] -= 1
            continue
        while number in taken:
            number = next(spare)
        taken.add(number)
        waiting[number] = row
    return waiting


def _identity(row: Row) -> frozenset:
    return frozenset(row.items())


@contextmanager
def _executor(jobs: int, scheduler: str | None) -> Iterator[tuple[Executor, Callable[..., process.Outcome]]]:
    """Where commands run, and the function that runs one. Leaving the block ends those that run on this machine."""
    if scheduler is not None:
        from fem.problems._cluster import backend  # Dask is optional

        with backend(scheduler) as cluster:
            yield cluster.client.get_executor(pure=False), _run_afresh
        return
    stop = threading.Event()
    threads = ThreadPoolExecutor(jobs)
    try:
        yield threads, partial(process.run, stop=stop)
    finally:
        stop.set()
        threads.shutdown(cancel_futures=True)


def _run_afresh(arguments: list[str], folder: Path, timeout: float | None) -> process.Outcome:
    """A cluster gives a task to another worker if the first dies, and that one has left a folder behind."""
    shutil.rmtree(folder, ignore_errors=True)
    return process.run(arguments, folder, timeout)


def _run_all(
    out: Path,
    solver: Solver,
    waiting: dict[int, Row],
    executor: Executor,
    run: Callable[[list[str], Path], process.Outcome],
    verbose: int,
) -> None:
    folders = {number: out.absolute() / runs.folder_name(number) for number in waiting}
    numbers = {}
    for number, row in waiting.items():
        numbers[executor.submit(run, solver.arguments(row, folders[number]), folders[number])] = number
    failures = 0
    with tqdm(total=len(waiting), unit="run", desc="solving", leave=False, disable=not verbose) as bar:
        for future in as_completed(numbers):
            number = numbers[future]
            outcome = future.result()
            failure = outcome.failure or runs.why_unusable(folders[number], solver.outputs)
            runs.record(out, Run(number, waiting[number], outcome.seconds, failure))
            if failure:
                failures += 1
                bar.set_postfix(failed=failures, refresh=False)
            bar.update()
