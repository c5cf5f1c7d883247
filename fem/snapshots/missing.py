"""Runs that have inputs but left no result. They are taken out of all arrays, so that the rest can be paired."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem.formats.names import without_unit
from fem.roster import Cause, FailedRun
from fem.snapshots import naming
from fem.snapshots.fields import Field
from fem.snapshots.pairing import Readings

_ROUNDING = 2e-6  # relative: a table of parameters may hold single precision


@dataclass(frozen=True, eq=False)
class Missing:
    """The `runs` that have no results, and the `design` that listed them."""

    runs: tuple[FailedRun, ...]
    design: Field
    labels: tuple[str, ...]  # of all its rows, if it has any

    def take_out_of(self, field: Field) -> None:
        """Shorten one more field, if it has a sample for each row that the design had."""
        if len(field.rows) != len(self.design.rows) + len(self.runs):
            return
        places = _by_labels(field.stored.labels, self.labels)
        rows = np.arange(len(field.rows)) if places is None else places
        field.reorder(np.flatnonzero(~np.isin(rows, [run.row for run in self.runs])).tolist())


def take_out(inputs: Sequence[Readings], outputs: Sequence[Readings], others: Sequence[Field] = ()) -> Missing | None:
    """Shorten the likeliest reading of each array to the runs that all have, if names show which ones are missing.

    The `others` have a sample for each run too, as the meshes do. A result without inputs is left to be refused.
    """
    given = [_likeliest(each) for each in inputs]
    results = [_likeliest(each) for each in outputs]
    fields = [field for field in dict.fromkeys([*given, *others, *results]) if field is not None]
    if None in given or None in results or not results:
        return None
    design = max(fields, key=lambda field: len(field.rows))
    total = len(design.rows)
    if all(len(field.rows) == total for field in results if field):
        return None

    places = {}
    for field in fields:
        found = _places(field, design)
        if found is None:
            return None
        places[field] = found
    lacking = {field: np.setdiff1d(np.arange(total), places[field]) for field in fields}
    gone = np.unique(np.concatenate([lacking[field] for field in results if field]))
    if len(gone) == total or not all(np.isin(rows, gone).all() for rows in lacking.values()):
        return None

    runs = []
    for row in gone.tolist():
        role = next(field.role for field in results if field and row in lacking[field])
        label = design.stored.labels[row] if design.stored.labels else str(row)
        reason = f"The run has no partner among the {role}. Most likely its job never ran, or stopped before it wrote."
        parameters = _parameters([field for field in given if field], places, row)
        runs.append(FailedRun(label, row, Cause.MISSING, reason, parameters))
    missing = Missing(tuple(runs), design, design.stored.labels)
    for field in fields:
        field.reorder(np.flatnonzero(~np.isin(places[field], gone)).tolist())
    return missing


def _likeliest(readings: Readings) -> Field | None:
    return readings[0] if isinstance(readings[0], Field) else None


def _parameters(inputs: Sequence[Field], places: dict[Field, np.ndarray], row: int) -> np.ndarray | None:
    plain = [field for field in inputs if field.space is None and not field.steps]
    own = [field.rows[places[field] == row] for field in plain]
    if not all(len(rows) and np.isfinite(rows).all() for rows in own):
        return None
    return np.concatenate([np.zeros(0), *(rows[0] for rows in own)])


def _places(field: Field, design: Field) -> np.ndarray | None:
    """For each sample its row in the `design`, or None if nothing shows that."""
    labels = field.stored.labels
    if len(field.rows) == len(design.rows):
        found = _by_labels(labels, design.stored.labels)
        return np.arange(len(design.rows)) if found is None else found
    if len(labels) < 2:
        return None
    by_values = _by_values(labels, design)
    if by_values is not None:
        return by_values
    return _by_labels(labels, design.stored.labels) if design.stored.labels else _by_count(labels, len(design.rows))


def _by_labels(labels: Sequence[str], all_labels: Sequence[str]) -> np.ndarray | None:
    if not labels or not all_labels:
        return None
    own, theirs = naming.partners(labels, all_labels)
    rows = {key: row for row, key in enumerate(theirs)}
    if len(rows) < len(theirs) or len(set(own) & set(rows)) < len(own):
        return None
    return np.array([rows[key] for key in own])


def _by_count(labels: Sequence[str], total: int) -> np.ndarray | None:
    """The rows that the numbers in the names count. The first or the last must be there, to show where they start."""
    keys = naming.distinction(labels)
    if not all(len(key) == 1 and isinstance(key[0], float) and key[0].is_integer() for key in keys):
        return None
    numbers = np.array([int(key[0]) for key in keys])
    starts = [start for start in (0, 1) if numbers.min() >= start and numbers.max() < total + start]
    return numbers - starts[0] if len(starts) == 1 else None


def _by_values(labels: Sequence[str], design: Field) -> np.ndarray | None:
    """The rows whose values stand in the names after those of their columns, as in `k0.5_q2.vtu`."""
    if design.space is not None:
        return None
    columns = [without_unit(name) for name in design.stored.columns]
    for slots in naming.spellings(labels):
        fits = np.ones((len(labels), len(design.rows)), bool)
        for slot in slots:
            reach = np.maximum(naming.tolerances(slot.values, _ROUNDING), 0 if slot.whole else slot.margins)
            for j in (j for j, name in enumerate(columns) if slot.is_called(name)):
                has_value = np.abs(slot.values[:, None] - design.rows[:, j]) <= reach[:, None]
                if has_value.any(axis=1).all():
                    fits &= has_value
        if (fits.sum(axis=1) == 1).all() and fits.sum(axis=0).max() == 1:
            return fits.argmax(axis=1)
    return None
