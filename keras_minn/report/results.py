"""A model and its assessment as a result folder, and back."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem import Dataset
from fem.dataset import with_offsets

from .. import export
from ..engines import Compared, Engine, compared, engine_of
from ..engines.conversion import AnyModel
from ..folder.reading import TEST_SAMPLES, read_report
from ..folder.writing import new_folder, write_report
from ..suggest.solved import FILE as SOLVED_FILE
from ..suggest.solved import Solved
from ..trust import stored
from ..trust.failures import FILE as FAILED_FILE
from ..trust.failures import Failures
from ..trust.held_out import HeldOut
from ..trust.runs import Runs
from ..trust.unreadable import Unreadable, attempted, needed
from .assessment import KIND, Assessment, Training, assess, format_version
from .illustrations import Copies
from .layout import outputs_of
from .problems import optional
from .scores import Error

_SAVED_MODEL = "saved_model"
_OTHER_RUNS = "train.npz"


def write_results(
    out: str | Path,
    model: AnyModel,
    train: Dataset,
    test: Dataset,
    history: Mapping[str, Sequence[float]],
    seconds: float,
    details: dict[str, Any],
    overwrite: bool = False,
    error: Error | None = None,
) -> dict[str, Any]:
    """Score `model`, write its result folder to `out`, and return the report.

    `history` holds a list per curve, a value an epoch. `details` is merged into the report. `error` maps
    truths and predictions to an error a sample; the default is the relative L2 error. Only the model, the test
    samples and the report are essential: if another part fails, it is left out with a warning.

    For named outputs the report has each one's figures under `outputs`, and their means at the top. `model` is a
    Keras model or a `Surrogate`. One from `train` is scored already, and needs only its `save`.
    """
    engine = engine_of(model)
    assessment = assess(engine, train, test, compared(engine, test), Training(history, seconds, details), error)
    return write_folder(out, engine, assessment, overwrite)


def write_folder(out: str | Path, engine: Engine, assessment: Assessment, overwrite: bool) -> dict[str, Any]:
    """Write the result folder `out`, and return its report."""
    held_out = assessment.held_out
    test = held_out.samples
    problems = list(assessment.report.get("problems", ()))
    contents = assessment.report | {"problems": problems}
    with new_folder(out, overwrite) as folder:
        in_keras = engine.write(folder)
        test.save(folder / TEST_SAMPLES)
        needed(assessment.runs).save(folder)
        if assessment.other_runs is not None:
            with optional(problems, folder / _OTHER_RUNS):
                needed(assessment.other_runs).save(folder / _OTHER_RUNS)
        if in_keras is not None:
            with optional(problems, folder / _SAVED_MODEL):
                export.export_saved_model(in_keras, folder / _SAVED_MODEL, test)
        with optional(problems, folder / stored.FILE):
            trust = stored.StoredTrust(held_out.calibrations, assessment.guards, assessment.known_runs)
            stored.write_trust(folder, trust)
        with optional(problems, folder / stored.BANDS_FILE):
            stored.write_bands(folder, held_out.bands)
        if assessment.solved is not None:
            with optional(problems, folder / SOLVED_FILE):
                needed(assessment.solved).save(folder)
        if assessment.failures is not None:
            with optional(problems, folder / FAILED_FILE):
                assessment.failures.save(folder)
        assessment.illustrations.write(folder, Path(out).resolve().name, contents, problems)
        report = write_report(folder, KIND, contents, format_version(test))
    for problem in problems:  # only now, since a warning can be set to raise
        warnings.warn(f"{out}: {problem} The model is saved.", stacklevel=3)
    return report


def read_assessment(folder: Path, engine: Engine) -> Assessment:
    """All that a result folder knows of the errors of its model, `engine`. The folder is not read again later.

    A file that prediction can do without may be missing or damaged. Its error is raised when its part is asked for.
    """
    report = read_report(folder)
    test = attempted(partial(_read_test, folder, report))
    runs = attempted(partial(Runs.load, folder))
    calibrations, guards, known_runs = stored.read_stored_trust(folder)
    bands = attempted(partial(stored.read_bands, folder, len(outputs_of(report))))
    doubts = known_runs.held_out_doubts if known_runs else ()
    held_out = HeldOut(test, engine.times, partial(_pairs, engine, test, runs), calibrations, bands, doubts)
    solved = attempted(partial(Solved.load, folder)) if (folder / SOLVED_FILE).is_file() else None
    others = attempted(partial(Dataset.load, folder / _OTHER_RUNS)) if (folder / _OTHER_RUNS).is_file() else None
    failures = Failures.load(folder)
    return Assessment(report, held_out, guards, known_runs, solved, Copies.read(folder), failures, runs, others)


def _read_test(folder: Path, report: Mapping[str, Any]) -> Dataset:
    offsets = [np.array(own["offset"]) if "offset" in own else None for _, _, own in outputs_of(report)]
    return with_offsets(Dataset.load(folder / TEST_SAMPLES), offsets)


def _pairs(engine: Engine, test: Dataset | Unreadable, runs: Runs | Unreadable) -> Sequence[Compared]:
    return needed(runs).held_out(engine, needed(test))
