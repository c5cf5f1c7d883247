"""Samples that are runs in time. Their steps are read as steady samples are, and then put together again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem.checks import number_array, real_array
from fem.formats import frames
from fem.formats.stored import Stored
from fem.roster import Cause, Fault
from fem.snapshots import sources
from fem.snapshots.fields import Field
from fem.snapshots.pairing import Readings
from fem.times import checked_times, slack

# Where runs end at all sorts of times, up to this share of them ended early if all others last so many times as long.
_FEW_RUNS, _FAR_SOONER = 0.1, 3.0


def load_times(given: Any) -> Stored:
    """Times from a file or an array: `(steps,)` from one row or column, or else a row for each run."""
    if sources.is_path(given):
        stored = sources.load_plain(given)
    else:
        ragged = isinstance(given, list | tuple) and len(set(map(np.shape, given))) > 1
        stored = Stored(checked_times(given) if ragged else np.asarray(given), "times")
    values = real_array(stored.values, "The times").squeeze()
    has_two_columns = values.ndim == 2 and values.shape[1] == 2 and bool(stored.columns)
    if has_two_columns and (np.diff(values, axis=0) > 0).all():  # as a step's number beside its time
        raise ValueError(f"{given} has the columns {list(stored.columns)}. Choose the times, as in {given}:NAME.")
    return replace(stored, values=np.atleast_1d(values))


def are_series(stored: Stored) -> bool:
    """Whether it comes from several files whose samples each have a time."""
    return bool(stored.runs and stored.origins) and all(origin.time is not None for origin in stored.origins)


def of_series(flat: Stored, steps: int) -> Stored:
    """A sample for each series, with `steps` steps or more. One that ends early repeats its last."""
    labels, lengths = zip(*flat.runs, strict=True)
    starts = np.cumsum([0, *lengths[:-1]])
    steps = max(steps, *lengths)
    if min(lengths) == steps:
        values = flat.values.reshape(len(labels), steps, *flat.values.shape[1:])
    else:
        values = flat.values[starts[:, None] + _held_steps(np.array(lengths), steps)]
    times = np.split(np.array([origin.time for origin in flat.origins]), starts[1:]) if are_series(flat) else []
    origins = tuple(flat.origins[start] for start in starts) if flat.origins else ()
    pieces = []
    if flat.pieces:
        for label, start, length in zip(labels, starts, lengths, strict=True):
            pieces.append(_as_one_run(flat.pieces[start : start + length], label, steps))
    faults = tuple(flat.faults[start] for start in starts) if flat.faults else ()
    whole = replace(flat, values=values, labels=labels, settings=(), origins=origins, faults=faults, runs=())
    return replace(whole, times=tuple(times), lengths=lengths, pieces=tuple(pieces))


def step_by_step(runs: Stored, read: Callable[[Stored], Readings]) -> Readings:
    """The readings of `(runs, steps, ...)` values, given those that `read` finds of single steps."""
    if not runs.lengths:
        runs = _unpadded(runs)
    count, steps, *shape = runs.values.shape
    flat = replace(runs, values=runs.values.reshape(count * steps, *shape), samples_first=True)
    readings = read(replace(flat, labels=(), settings=(), origins=(), columns=(), lengths=(), times=(), faults=()))
    for field in readings:
        if isinstance(field, Field):
            field.rows = field.rows.reshape(count, -1)
            field.order = np.arange(count)
            field.steps = steps
            field.stored = replace(runs, values=field.values, columns=())  # so that the file's own array can be freed
    return readings


def set_times(fields: Sequence[Field], given: np.ndarray | None) -> dict[int, Fault]:
    """Give all runs of paired fields the `given` times, or else those of the files. Returns the runs that misfit."""
    timed = [field for field in fields if field.steps]
    if not timed:
        if given is not None:
            raise ValueError(
                f"With {given.shape[-1]} times, expected outputs of shape (runs, {given.shape[-1]}, ...); the "
                f"{fields[-1].role} have shape {fields[-1].stored.values.shape}. Add that axis, or leave the times out."
            )
        return {}
    faults: dict[int, Fault] = {}
    if given is None:
        series = [field for field in timed if field.stored.times]
        times = series[-1].stored.times
        for field in series:
            faults |= _other_times(field, series[-1])
    else:
        rows = np.broadcast_to(given, (len(timed[0].rows), given.shape[-1]))
        times = tuple(row[~np.isnan(row)] for row in rows)
    for field in timed:
        faults = _wrong_lengths(field, times) | faults
        field.stored = replace(field.stored, times=times)
    return faults | _wrong_times(timed[-1], times)


def ended_early(fields: Sequence[Field], among: Sequence[int]) -> dict[int, Fault]:
    """Those of these runs that end before the rest. Where runs differ in length as a rule, they must end far sooner."""
    field = next((field for field in fields if field.steps), None)
    if field is None:
        return {}
    times = [field.stored.times[run] for run in among]
    ends = np.array([own[-1] for own in times])
    step = float(np.median([own[-1] - own[-2] for own in times]))
    usual = _usual_end(ends, min(own[0] for own in times), step)
    faults = {}
    for run, end in zip(among, ends, strict=True):
        if end < usual - step / 2:
            reason = f"It ends at time {end:g}, and the rest reach {usual:g}. Most likely the solver stopped."
            faults[run] = Fault(Cause.ENDED_EARLY, reason)
    return faults


def times_of(fields: Sequence[Field]) -> np.ndarray | None:
    """The times of the runs that were read, as a `Dataset` holds them."""
    field = next((field for field in fields if field.steps), None)
    if field is None:
        return None
    rows = [np.pad(row, (0, field.steps - len(row)), constant_values=np.nan) for row in field.stored.times]
    return checked_times(rows)


def _as_one_run(states: Sequence[Stored], label: str, steps: int) -> Stored:
    """The steps of one series as one sample, on the mesh of its first step."""
    try:
        series = frames.series(((f"step {k} of {label}", state) for k, state in enumerate(states)), len(states))
    except ValueError as error:
        raise ValueError(
            f"The mesh of run {label!r} changes from step to step. Interpolate its steps onto one mesh, or learn one "
            "step, as with NAME@last."
        ) from error
    return of_series(replace(series, runs=((label, len(states)),)), steps)


def _held_steps(lengths: np.ndarray, steps: int) -> np.ndarray:
    """For each run the numbers of so many steps, with its last repeated after its end."""
    return np.minimum(np.arange(steps), lengths[:, None] - 1)


def _unpadded(runs: Stored) -> Stored:
    """The runs with their lengths, and with the last step of each in place of the steps of NaN that follow it."""
    values = number_array(runs.values, f"The array {runs.name!r}")
    count, steps = values.shape[:2]
    empty = np.array([np.isnan(run).reshape(steps, -1).all(axis=1) for run in values])
    lengths = steps - empty[:, ::-1].argmin(axis=1)
    if lengths.min() < steps:
        values = values[np.arange(count)[:, None], _held_steps(lengths, steps)]
    return replace(runs, values=values, lengths=tuple(lengths.tolist()))


def _wrong_lengths(field: Field, times: Sequence[np.ndarray]) -> dict[int, Fault]:
    """Each time needs a step. An array may go on after a run's end, but a series of files may not."""
    faults = {}
    for run, (own, length) in enumerate(zip(times, field.stored.lengths, strict=True)):
        if length < len(own) or (field.stored.times and length != len(own)):
            faults[run] = Fault(
                Cause.CUT_SHORT,
                f"Run {_label(field, run)} of the {field.role} has {length} steps, but {len(own)} times. Most likely "
                "the solver stopped. If it was meant to, give a row of times for each run, with NaN after its end.",
            )
    return faults


def _wrong_times(field: Field, own_times: Sequence[np.ndarray]) -> dict[int, Fault]:
    faults = {}
    for run, own in enumerate(own_times):
        if len(own) < 2 or (np.diff(own) <= 0).any():
            faults[run] = Fault(
                Cause.CUT_SHORT if len(own) < 2 else Cause.UNREADABLE,
                f"Run {_label(field, run)} of the {field.role} has the times {np.array2string(own, threshold=8)}, but "
                "a run needs two or more that increase. Most likely it stopped at once, or was restarted. NAME@last "
                "takes one step of each run.",
            )
    return faults


def _other_times(field: Field, lead: Field) -> dict[int, Fault]:
    faults = {}
    for run, (own, theirs) in enumerate(zip(field.stored.times, lead.stored.times, strict=True)):
        if own.shape != theirs.shape or (len(own) > 1 and np.abs(own - theirs).max() > slack(own)):
            faults[run] = Fault(
                Cause.CUT_SHORT,
                f"In run {_label(field, run)}, the {field.role} and the {lead.role} have different times. "
                "Write all outputs at the same steps, or train a surrogate for each.",
            )
    return faults


def _usual_end(ends: np.ndarray, start: float, step: float) -> float:
    """The time that sound runs reach: where most end, or else the first end after a few that come far sooner."""
    median = float(np.median(ends))
    if np.mean(np.abs(ends - median) <= step / 2) > 0.5:
        return median
    durations = np.sort(ends) - start
    few = int(_FEW_RUNS * len(ends))
    gaps = np.flatnonzero(durations[1 : few + 1] > _FAR_SOONER * durations[:few])
    return start + float(durations[gaps[-1] + 1 if len(gaps) else 0])


def _label(field: Field, run: int) -> str:
    return repr(field.stored.labels[run]) if field.stored.labels else f"{run} (counting from 0)"
