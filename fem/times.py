"""The times of runs: checking them, a grid that all runs can share, and interpolation between steps."""

from typing import Any

import numpy as np

from fem.checks import real_array

_SAME = 1e-4  # of the shortest step: times nearer than this are one, as files round them
_SINGLE = 1e-7  # of a time: the most that single precision rounds away
# Far from zero that would swallow whole steps, so it counts only up to the largest of these shares.
_OF_DURATION = 1e-6
_OF_STEP = 1e-3
_OF_STEP_IF_SINGLE = 0.1  # where a run's times really are numbers of single precision


def checked_times(times: Any) -> np.ndarray:
    """The times as `(steps,)` if the runs share them, or else as `(runs, steps)` with NaN after each run's end."""
    if isinstance(times, list | tuple) and times and all(np.ndim(each) == 1 for each in times):
        times = _padded(times)
    times = real_array(times, "The times").astype(np.float64)
    if times.ndim not in (1, 2) or not times.size:
        raise ValueError(f"Expected times of shape (steps,), or a row for each run; received shape {times.shape}.")
    if times.ndim == 1:
        _check_increasing(times, "The times")
        return times
    for run, row in enumerate(times):
        _check_increasing(row[: np.count_nonzero(~np.isnan(row))], f"The times of run {run}")
    _check_starts(times)
    return simplest(times)


def _padded(runs: list | tuple) -> list[np.ndarray]:
    rows = [real_array(each, "The times").astype(np.float64) for each in runs]
    steps = max(len(row) for row in rows)
    return [np.pad(row, (0, steps - len(row)), constant_values=np.nan) for row in rows]


def _check_increasing(times: np.ndarray, subject: str) -> None:
    if len(times) < 2 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise ValueError(
            f"{subject} must be two or more finite numbers that increase; "
            f"received {np.array2string(times, threshold=8)}. Sort the steps, and remove those that repeat."
        )


def _check_starts(times: np.ndarray) -> None:
    """Refuse runs that start more than a step apart. Some solvers leave out the initial state, which is one step."""
    starts = times[:, 0]
    late = starts.argmax()
    early = starts.argmin()
    first_step = times[late, 1] - starts[late]
    if starts[late] - starts[early] > (1 + _OF_STEP) * first_step:
        raise ValueError(
            f"Run {late} starts at time {starts[late]:g} and run {early} at {starts[early]:g}. "
            "Count each run's time from its own start."
        )


def simplest(times: np.ndarray) -> np.ndarray:
    """The times as one row, if all runs have the same ones."""
    if times.ndim == 1 or not times.size:
        return times
    same = np.abs(times - times[0]) <= slack(times)
    return times[0] if same.all() else times


def share_steps(times: np.ndarray) -> bool:
    """Whether the runs differ at most in their lengths."""
    if times.ndim == 1:
        return True
    most_steps = times[np.isfinite(times).sum(axis=1).argmax()]
    return not (np.abs(times - most_steps) > slack(times)).any()


def slack(times: np.ndarray) -> float:
    """How far a time may lie from one of these and still be it."""
    step = float(np.nanmin(np.diff(times)))
    duration = float(np.nanmax(times) - np.nanmin(times))
    share_of_step = _OF_STEP_IF_SINGLE if _has_single_precision(times) else _OF_STEP
    most = max(_OF_DURATION * duration, share_of_step * step)
    rounding = _SINGLE * float(np.nanmax(np.abs(times)))
    return _SAME * step + min(rounding, most)


def _has_single_precision(times: np.ndarray) -> bool:
    """Whether single precision holds all times of some run exactly."""
    exact = (times == times.astype(np.float32)) | np.isnan(times)
    return bool(exact.all(axis=-1).any())


def common_grid(times: np.ndarray) -> np.ndarray:
    """The times of the run that lasts longest, with each step divided if most runs take shorter ones."""
    if times.ndim == 1:
        return times
    longest = times[np.nanmax(times, axis=1).argmax()]
    longest = longest[~np.isnan(longest)]
    margin = slack(times)
    start = times[:, 0].min()
    if start < longest[0] - margin:
        longest = np.r_[start, longest]
    own_steps = np.isfinite(times).sum(axis=1)
    steps_of_longest = np.searchsorted(longest, np.nanmax(times, axis=1) + margin, side="right").clip(min=1)
    parts = max(1, round(float(np.median(own_steps / steps_of_longest))))
    places = np.arange((len(longest) - 1) * parts + 1) / parts
    return np.interp(places, np.arange(len(longest)), longest)


def interpolation(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The matrix from values at `times` to values at the `wanted` times, by cubics through the four nearest steps."""
    nearest = np.abs(wanted[:, None] - times).argmin(axis=1)
    # The rounding of late times says nothing of early ones, whose steps may be far shorter.
    own_rounding = _SAME * np.diff(times).min() + _SINGLE * np.abs(times[nearest])
    is_step = np.abs(wanted - times[nearest]) <= np.minimum(slack(times), own_rounding)
    wanted = np.where(is_step, times[nearest], wanted)
    count = min(4, len(times))
    matrix = np.zeros((len(wanted), len(times)))
    first = (np.searchsorted(times, wanted) - 2).clip(0, len(times) - count)
    steps = first[:, None] + np.arange(count)
    for k in range(count):
        others = times[np.delete(steps, k, axis=1)]
        factors = (wanted[:, None] - others) / (times[steps[:, [k]]] - others)
        matrix[np.arange(len(wanted)), steps[:, k]] = factors.prod(axis=1)
    return matrix
