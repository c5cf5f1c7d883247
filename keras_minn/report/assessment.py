"""Judge a trained model by its predictions of samples that it has not seen. Nothing is written here."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fem.dataset import Dataset, is_named

from ..engines import Compared, Engine, compared
from ..folder.writing import as_report
from ..search.table import on_reference
from ..suggest.solved import FILE as SOLVED_FILE
from ..suggest.solved import Solved, is_parametric
from ..trust.band import Band
from ..trust.failures import Failures
from ..trust.guards import guards_of
from ..trust.held_out import HeldOut, bands_of, calibrations_of
from ..trust.known_runs import KnownRuns
from ..trust.novelty import Guard
from ..trust.runs import Runs
from ..trust.unreadable import Unreadable
from .figures import Figures, figures_of, means_of, scored_samples
from .illustrations import Curves, Drawings, Illustrations
from .layout import models_of
from .method import notes_on_output
from .peaks import PeakFigures
from .problems import optional
from .scores import Error
from .verdict import on_shapes, verdict

KIND = "surrogate"  # of report
_MOST_KEPT_VALUES = 20_000_000


@dataclass(frozen=True)
class Training:
    """How a model was trained: a list for each curve with a value an epoch, the time, and more keys for its report.

    Attributes:
        runs: what is to be kept of them.
        splits: gives the samples to train and to test the plain predictors on, unless those are the model's own.
        held_together: a label for each test sample. Those with one label were held out together.
        failures: where runs failed or were left out.
    """

    curves: Curves
    seconds: float
    details: Mapping[str, Any]
    runs: Runs = field(default_factory=Runs)
    splits: Callable[[], Iterable[tuple[Dataset, Dataset]]] | None = None
    held_together: np.ndarray | None = None
    failures: Failures | None = None

    @property
    def has_learnt_test(self) -> bool:
        """Whether the model has learnt the test samples since they were predicted."""
        return bool(self.runs.predictions)


@dataclass(frozen=True, eq=False)
class Assessment:
    """All that is known of a model's errors. With the model, it makes a result folder.

    Attributes:
        report: what ``report.json`` holds.
        held_out: the test samples, with the calibration and the band of each output.
        guards: what was usual for each of the inputs.
        known_runs: where the training runs lie, and the doubt between them. Earlier releases did not keep that.
        solved: the runs so far, from which the next are proposed. It is None unless all inputs are plain parameters.
        failures: where runs failed or were left out, if any did and their inputs are plain parameters.
        other_runs: those that are no test samples, if they are `is_worth_keeping`.
    """

    report: dict[str, Any]
    held_out: HeldOut
    guards: Sequence[Guard]
    known_runs: KnownRuns | None
    solved: Solved | Unreadable | None
    illustrations: Illustrations
    failures: Failures | None = None
    runs: Runs | Unreadable = field(default_factory=Runs)
    other_runs: Dataset | Unreadable | None = None


def assess(
    engine: Engine,
    train: Dataset,
    test: Dataset,
    pairs: Sequence[Compared],
    training: Training,
    error: Error | None = None,
) -> Assessment:
    """Assess a model that was trained on `train`.

    `pairs` hold each output of `test` with predictions by a model that has not seen it. Every held-out figure comes
    from those alone. If a part other than the errors fails, it is left out and noted in the report's `problems`.
    """
    problems: list[str] = []
    fitted = compared(engine, _some_of(train))
    splits = training.splits() if training.splits else [(train, test)]
    figures = figures_of(splits, fitted, pairs, engine.times, training.details, error, problems)

    guards: Sequence[Guard] = ()
    with optional(problems, "the check of inputs"):
        guards = guards_of(train)
    known_runs = None
    if guards:
        with optional(problems, "the doubt between the runs"):
            known_runs = KnownRuns.of(guards, train, test, fitted, pairs, training.held_together)
    doubts = known_runs.held_out_doubts if known_runs else ()
    bands: Sequence[Band] = ()
    with optional(problems, "the bands"):
        bands = bands_of(pairs, test, doubts)
    solved = None
    if is_parametric(train, engine.geometry is not None):
        with optional(problems, SOLVED_FILE):
            holds_test = len(train) == len(training.runs.ids) and training.has_learnt_test
            solved = _solved(engine, train) if holds_test else _solved(engine, train, test)
    calibrations = calibrations_of(pairs, engine.times)
    held_out = HeldOut(test, engine.times, partial(list, pairs), calibrations, bands, doubts)

    contents = _contents(engine, train, test, figures, training)
    with optional(problems, "the errors of the peaks"):
        _add_peaks(contents, held_out)
    contents["verdict"] = []
    with optional(problems, "the verdict"):
        contents["verdict"] = [*_verdicts(contents, training.curves, test.output_name), *on_shapes(contents)]
    contents["problems"] = problems
    report = as_report(KIND, contents, format_version(test))
    drawings = Drawings(held_out, pairs, figures, training.curves)
    return Assessment(report, held_out, guards, known_runs, solved, drawings, training.failures, training.runs)


def is_worth_keeping(train: Dataset) -> bool:
    """Whether a study can learn its quantities from these runs, and they are small enough to store for that."""
    takes_parameters = train.input_parts and not any(part.space or part.loads for part in train.input_parts)
    if not takes_parameters:
        return False
    return sum(row.size for output in train.output_parts for row in output.values) <= _MOST_KEPT_VALUES


def format_version(test: Dataset) -> int:
    """The oldest version of the report that can hold results of this kind."""
    is_plain = not is_named(test) and test.times is None and test.meshes is None
    return 1 if is_plain else 2


def _solved(engine: Engine, *parts: Dataset) -> Solved:
    """Runs on different shapes are compared on the reference mesh."""
    geometry = engine.geometry
    return Solved.of(*(on_reference(part, geometry.table) if geometry else part for part in parts))


def _some_of(train: Dataset) -> Dataset:
    """The samples that the training error rests on, spread evenly through all."""
    rows = np.linspace(0, len(train) - 1, scored_samples(train))
    return train.take(rows.round().astype(int))


def _contents(
    engine: Engine, train: Dataset, test: Dataset, figures: Sequence[Figures], training: Training
) -> dict[str, Any]:
    """The report's figures. Named outputs have theirs under `outputs`, and their means at the top."""
    outputs = {output.name: own.for_report() for output, own in zip(test.output_parts, figures, strict=True)}
    scores = {"outputs": outputs, **means_of(outputs.values())} if is_named(test) else outputs[test.output_name]
    contents = {
        **scores,
        "seconds": round(training.seconds, 2),
        "parameters": engine.parameter_count,
        "train_samples": len(train),
        "test_samples": len(test),
    }
    if test.meshes is None:
        contents["input_width"] = test.inputs.shape[1]
    else:
        contents["shapes"] = "moved" if test.same_cells else "remeshed"
    if engine.times is not None:
        contents["times"] = engine.times
        contents["span"] = engine.span
    contents.update(training.details)
    contents["baselines"] = scores["baselines"]  # those among the details are only some of them
    return contents


def _add_peaks(contents: dict[str, Any], held_out: HeldOut) -> None:
    """Give each field's figures those of its peak."""
    for number, output in enumerate(held_out.samples.output_parts):
        if output.space:
            own = contents["outputs"][output.name] if "outputs" in contents else contents
            own["peak"] = asdict(PeakFigures.of(held_out, number))


def _verdicts(contents: Mapping[str, Any], curves: Curves, lone_name: str) -> list[str]:
    """The sentences on a lone output, or a paragraph on each of the named ones."""
    if "outputs" not in contents:
        return verdict(contents, curves) + notes_on_output(contents, lone_name, contents)
    model_of = {}
    for _, model in models_of(contents):
        for name in model.get("outputs", ()):
            model_of[name] = model
    paragraphs = []
    for name, figures in contents["outputs"].items():
        own = {**contents, **model_of.get(name, {}), **figures}
        sentences = " ".join(verdict(own, curves) + notes_on_output(contents, name, figures))
        paragraphs.append(f"{name}: {sentences}")
    return paragraphs
