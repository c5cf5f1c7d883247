"""From a campaign to its sound runs: align the signs of mode shapes, find the suspect runs, and leave them out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem.dataset import Dataset, is_named, leaving_out, roster_of, steady_parameters, with_outputs
from fem.roster import Cause, FailedRun, described
from fem.shapes import stacked

from ..native.team import one_blas_thread
from .design import Design
from .signs import aligned_patterns, signs_for
from .sketch import Sketch
from .suspects import Suspect, suspects

_MOST_LEFT_OUT = 1 / 3  # of the runs: if more are suspect, it is the judgement that fails
_FEWEST_KEPT = 5


@dataclass(frozen=True, eq=False)
class Screened:
    """What screening leaves of a dataset.

    Attributes:
        dataset: the sound runs, with the signs of mode shapes aligned.
        rows: where each of them lay in the dataset that was screened.
        suspects: the runs that screening found. They are not in `dataset`, unless all were to be kept.
        notes: sentences to warn with, which name each suspect run and each output whose signs were aligned.
        modes: for each such output, by its number, some of its patterns with their new signs.
    """

    dataset: Dataset
    rows: np.ndarray
    suspects: tuple[FailedRun, ...]
    notes: tuple[str, ...]
    modes: Mapping[int, np.ndarray]

    @property
    def left_out(self) -> tuple[FailedRun, ...]:
        """All runs that `dataset` lacks: those that could not be read, and the suspect ones."""
        return self.dataset.failed

    @property
    def source_rows(self) -> np.ndarray:
        """For each run of `dataset`, its row in the user's own arrays, which count the runs that were left out."""
        return roster_of(self.dataset).rows

    def aligned(self, test: Dataset) -> Dataset:
        """Other samples of the same kind, with the signs of their mode shapes aligned as these are."""
        if not self.modes:
            return test
        runs = list(test.samples)
        for number, patterns in self.modes.items():
            sketch = Sketch.of(runs, number, test.samples.outputs[number])
            test = _with_signs(test, number, signs_for(sketch, patterns))
        return test

    def for_report(self) -> dict[str, Any]:
        """The report's keys on screening."""
        kept = [run for run in self.suspects if run not in self.left_out]
        return {
            "left_out": [_for_report(run) for run in self.left_out],
            "suspect": [_for_report(run) for run in kept],
            "aligned_signs": [self.dataset.output_parts[number].name for number in self.modes],
        }


def screen(dataset: Dataset, keep_all: bool = False) -> Screened:
    """Leave out the runs that the others show to be wrong. With `keep_all` they are only named."""
    samples = dataset.samples
    runs = list(samples)
    notes = []
    modes = {}
    with one_blas_thread():  # the matrices are too small for more
        design = Design.of(samples, runs)
        sketches = [Sketch.of(runs, number, variable) for number, variable in enumerate(samples.outputs)]
        for number, variable in enumerate(samples.outputs):
            may_be_mode = variable.is_field and not variable.has_steps
            patterns = aligned_patterns(design, sketches[number]) if may_be_mode else None
            if patterns is None:
                continue
            signs = signs_for(sketches[number], patterns)
            modes[number] = patterns
            dataset = _with_signs(dataset, number, signs)
            sketches[number] = Sketch.of(list(dataset.samples), number, variable)
            notes.append(_note_on_signs(dataset, number, signs))
        found = _failed_runs(dataset, suspects(design, sketches))

    too_many = len(found) > _MOST_LEFT_OUT * len(dataset) or len(dataset) - len(found) < _FEWEST_KEPT
    if keep_all or too_many:
        why = "as asked" if keep_all else "since too few runs would be left"
        notes += [f"Suspect, but kept {why}. {sentence}" for sentence in described(found)]
        return Screened(dataset, np.arange(len(dataset)), found, tuple(notes), modes)
    notes += [f"Left out. {sentence} To keep such runs, pass keep_all=True." for sentence in described(found)]
    sound = leaving_out(dataset, found)
    rows = np.flatnonzero(np.isin(roster_of(dataset).rows, roster_of(sound).rows))
    return Screened(sound, rows, found, tuple(notes), modes)


def _with_signs(data: Dataset, number: int, signs: np.ndarray) -> Dataset:
    parts = list(data.output_parts)
    values = [-run if sign < 0 else run for run, sign in zip(parts[number].values, signs, strict=True)]
    parts[number] = replace(parts[number], values=stacked(values))
    return with_outputs(data, parts, is_named(data))


def _note_on_signs(data: Dataset, number: int, signs: np.ndarray) -> str:
    return (
        f"The sign of {_subject(data, number)} is arbitrary, as that of a mode shape is. It was reversed in "
        f"{np.count_nonzero(signs < 0)} of the {len(data)} runs, so that all are aligned. Predictions have that sign."
    )


def _failed_runs(data: Dataset, by_output: list[list[Suspect]]) -> tuple[FailedRun, ...]:
    """Each suspect run once, with what the first output that shows it says."""
    roster = roster_of(data)
    failed: dict[int, FailedRun] = {}
    for number, found in enumerate(by_output):
        for suspect in found:
            run = suspect.run
            reason = _reason(suspect, _subject(data, number))
            own = FailedRun(
                data.labels[run], int(roster.rows[run]), suspect.cause, reason, steady_parameters(data, run)
            )
            failed.setdefault(run, own)
    return tuple(failed[run] for run in sorted(failed))


def _subject(data: Dataset, number: int) -> str:
    return f"the output {data.output_parts[number].name!r}" if is_named(data) else "the output"


def _reason(suspect: Suspect, subject: str) -> str:
    expected = "what the other runs predict"
    match suspect.cause:
        case Cause.EMPTY:
            return f"Nothing happens in {subject}, unlike {expected}. Most likely the solver stopped before it began."
        case Cause.DIVERGED:
            times = max(suspect.size, suspect.span)
            return f"Values of {subject} are {times:.2g} times {expected}. Most likely the solver diverged."
        case Cause.PARTLY_LOADED:
            return (
                f"The size of {subject} is {suspect.size:.2g} of {expected}, with the same pattern. Most likely the "
                "solver stopped before the full load."
            )
        case Cause.WILD_VALUES:
            return (
                f"A few values of {subject} reach {suspect.span:.3g} times as far as {expected}. Most likely a cell "
                "is distorted, or a node is loose."
            )
    return (
        f"It differs in {subject} by {suspect.miss:.0%} from {expected}. Check that it converged, and that these "
        "were its inputs."
    )


def _for_report(run: FailedRun) -> dict[str, Any]:
    return {"run": run.label, "row": run.row, "cause": str(run.cause), "reason": run.reason, "inputs": run.parameters}
