"""The runs of a campaign by name: those that a dataset holds, and those that were left out of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Self

import numpy as np

_MOST_IN_FULL = 4  # of more runs than this, only the first of each cause is described
_NAMES_A_SENTENCE = 25


class Cause(StrEnum):
    """Why a run is left out. Reading finds the first five, and screening the rest."""

    MISSING = "missing"
    UNREADABLE = "unreadable"
    CUT_SHORT = "cut short"
    NOT_FINITE = "not finite"
    ENDED_EARLY = "ended early"
    DIVERGED = "diverged"
    EMPTY = "empty"
    PARTLY_LOADED = "partly loaded"
    WILD_VALUES = "wild values"
    UNLIKE = "unlike the rest"


@dataclass(frozen=True)
class Fault:
    """What is wrong with a run. The `reason` is one or more whole sentences, with the likely cause."""

    cause: Cause
    reason: str


@dataclass(frozen=True, eq=False)
class FailedRun:
    """A run that is left out.

    Attributes:
        row: where it lay in the user's arrays or table, counting from 0.
        parameters: its plain parameters, without fields and load histories; None if they are not known.
    """

    label: str
    row: int
    cause: Cause
    reason: str
    parameters: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Roster:
    """Which runs a dataset holds.

    Attributes:
        labels: the name of each.
        rows: where each lay in the user's arrays. They skip the rows of runs that were left out.
        failed: the runs that were left out.
    """

    labels: np.ndarray
    rows: np.ndarray
    failed: tuple[FailedRun, ...] = ()

    @classmethod
    def numbered(cls, count: int) -> Self:
        """So many runs that are called by their rows."""
        rows = np.arange(count)
        return cls(rows.astype(str), rows)

    def take(self, index: np.ndarray | slice) -> Self:
        """Some of the runs, which keep their names. Their rows count from 0 again, as those of new arrays do."""
        labels = self.labels[index]
        return replace(self, labels=labels, rows=np.arange(len(labels)))

    def without(self, failed: Sequence[FailedRun]) -> Self:
        """The roster once these runs are left out too. The others keep their rows."""
        kept = ~np.isin(self.rows, [run.row for run in failed])
        all_failed = sorted([*self.failed, *failed], key=lambda run: run.row)
        return replace(self, labels=self.labels[kept], rows=self.rows[kept], failed=tuple(all_failed))


def described(runs: Sequence[FailedRun]) -> list[str]:
    """Sentences that name every one of the runs, and say what is wrong. Many runs are grouped by their causes."""
    if len(runs) <= _MOST_IN_FULL:
        return [_on_group([run]) for run in runs]
    sentences = []
    for cause in Cause:
        alike = [run for run in runs if run.cause is cause]
        for start in range(0, len(alike), _NAMES_A_SENTENCE):
            sentences.append(_on_group(alike[start : start + _NAMES_A_SENTENCE]))
    return sentences


def _on_group(runs: Sequence[FailedRun]) -> str:
    first = runs[0]
    if len(runs) == 1:
        return f"Run {first.label!r} ({first.cause}): {first.reason}"
    names = ", ".join(repr(run.label) for run in runs)
    return f"Runs {names} ({first.cause}). The first: {first.reason}"
