"""Finding all runs that failed among paired fields, and going on without them."""

from collections.abc import Sequence

import numpy as np

from fem.roster import Cause, FailedRun, Fault, Roster, described
from fem.snapshots import runs
from fem.snapshots.fields import Field
from fem.snapshots.missing import Missing

_SKIP = "Mend or remove them, or pass skip_failed=True to go on without them."


def leave_out(fields: Sequence[Field], roster: Roster, time_faults: dict[int, Fault], skip_early: bool) -> None:
    """Take the failed runs out of the fields, and give each field the roster that lists them.

    A run that only ended before the rest can be learnt from. Unless `skip_early`, it stays and is a doubt.
    """
    faults: dict[int, Fault] = {}
    for field in fields:
        faults |= {run: fault for run, fault in enumerate(field.stored.faults) if fault}
    for found in (*map(_not_finite, fields), time_faults):
        faults = found | faults
    if len(faults) == len(roster.rows):  # then it is the export that is wrong, and no single run
        raise ValueError(f"{faults[0].reason} None of the {len(faults)} samples can be used; check how they were made.")

    early = runs.ended_early(fields, [run for run in range(len(roster.rows)) if run not in faults])
    if skip_early:
        faults |= early
    else:
        for sentence in described([_failed_run(fields, roster, run, fault) for run, fault in early.items()]):
            fields[-1].doubt(
                f"{sentence} Such a run is learnt as far as it goes. To leave it out, pass skip_failed=True."
            )
    kept = [run for run in range(len(roster.rows)) if run not in faults]
    roster = roster.without([_failed_run(fields, roster, run, fault) for run, fault in faults.items()])
    for field in fields:
        if faults:
            field.reorder(kept)
        field.roster = roster


def roster_of(fields: Sequence[Field], missing: Missing | None) -> Roster:
    """All the paired runs. A table's names for them come before those of their files."""
    rows = np.arange(len(fields[-1].rows)) if missing is None else missing.design.order
    named = [field for field in fields if field.stored.labels]
    named.sort(key=lambda field: (field.table is None, not field.output))
    labels = np.array(named[0].stored.labels) if named else rows.astype(str)
    return Roster(labels, rows, () if missing is None else missing.runs)


def check(fields: Sequence[Field], skip_failed: bool) -> None:
    """Refuse fields from which runs had to be left out, and name them all. With `skip_failed` those are doubts."""
    roster = fields[-1].roster if fields else None
    if roster is None or not roster.failed:
        return
    if not skip_failed:
        raise ValueError(_refusal(roster))
    for sentence in described(roster.failed):
        fields[-1].doubt(f"Left out. {sentence}")


def _refusal(roster: Roster) -> str:
    """All the names, and then the evidence for the first run of each cause. A long message keeps its start."""
    by_cause: dict[Cause, list[FailedRun]] = {}
    for run in roster.failed:
        by_cause.setdefault(run.cause, []).append(run)
    names = [f"{', '.join(repr(run.label) for run in alike)} ({cause})" for cause, alike in by_cause.items()]
    evidence = [f"In {alike[0].label!r}: {alike[0].reason}" for alike in by_cause.values()]
    total = len(roster.rows) + len(roster.failed)
    return f"{len(roster.failed)} of the {total} runs failed: {'; '.join(names)}. {' '.join(evidence)} {_SKIP}"


def _not_finite(field: Field) -> dict[int, Fault]:
    cause = "the solver diverged" if field.output else "a cell of the table is empty, or the export failed"
    faults = {}
    for run, row in enumerate(field.rows):
        if not np.isfinite(row).all():
            reason = f"{field.first_not_finite(run)} Masked and missing values count as NaN. Most likely {cause}."
            faults[run] = Fault(Cause.NOT_FINITE, reason)
    return faults


def _failed_run(fields: Sequence[Field], roster: Roster, run: int, fault: Fault) -> FailedRun:
    plain = [field for field in fields if not field.output and field.space is None and not field.steps]
    parameters = np.concatenate([np.zeros(0), *(field.rows[run] for field in plain)])
    are_stand_ins = any(field.stored.faults and field.stored.faults[run] for field in plain)
    are_known = np.isfinite(parameters).all() and not are_stand_ins
    label = str(roster.labels[run])
    return FailedRun(label, int(roster.rows[run]), fault.cause, fault.reason, parameters if are_known else None)
