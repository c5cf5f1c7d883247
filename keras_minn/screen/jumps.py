"""Telling a real jump in the output, as at buckling or contact, from runs that went wrong.

Runs beyond a jump are off alike, and their inputs say which they are. Runs that went wrong lie anywhere.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from .design import Design

_ALIKE = 0.6  # of the larger: how far the deviations of two runs beyond one jump may differ
_FEWEST_AT_END = 2  # runs beyond a threshold of one parameter
_FEWEST_ELSEWHERE = 4  # in a band, a pocket or a slanted region, of which there are many more to fit by chance
_MOST_FOR_SLANTS = 6  # coordinates
_FILLED = 0.7  # of the runs beyond a step must be off, unless the step also helps to fit the others
_EXPLAINED = 0.4  # of a run's miss, that may be left with the step
_NEIGHBOURS = 3


class _Step(NamedTuple):
    """The runs that a step lifts, and by how much that lowers the regression's misfit."""

    runs: np.ndarray
    gain: float


def explained_by_steps(
    places: np.ndarray,
    kernel: np.ndarray,
    targets: np.ndarray,
    expected: np.ndarray,
    inside: np.ndarray,
    off: np.ndarray,
) -> np.ndarray:
    """Which of the runs that are `off` are predicted well once the regression on the runs `inside` may take a step."""
    explained = np.zeros(len(targets), bool)
    deviations = targets - expected
    outliers = np.flatnonzero(off)
    for alike in np.unique(_alike(deviations[outliers]), axis=0):
        rows = np.r_[outliers[alike], np.flatnonzero(inside)]
        count = alike.sum()
        inverse = np.linalg.inv(kernel[np.ix_(rows, rows)])
        amounts = inverse @ targets[rows]
        step = _best_step(places[rows], inverse, amounts)
        gain_of_freeing = np.sum(amounts[:count] * np.linalg.solve(inverse[:count, :count], amounts[:count]))
        # Among so many ranges, one holds any two runs by chance. But then it holds others that are not off.
        is_lifted = np.isin(np.arange(len(rows)), step.runs)
        smaller_side = is_lifted if is_lifted.mean() < 0.5 else ~is_lifted
        is_filled = smaller_side[:count].sum() > _FILLED * smaller_side.sum()
        if step.gain <= gain_of_freeing and not is_filled:
            continue
        lifted = inverse[:, step.runs].sum(axis=1)
        with_step = inverse - np.outer(lifted, lifted) / lifted[step.runs].sum()
        misses = np.linalg.norm(with_step[:count] @ targets[rows], axis=1) / with_step.diagonal()[:count]
        explained[rows[:count]] |= misses < _EXPLAINED * np.linalg.norm(deviations[rows[:count]], axis=1)
    return explained


def lie_together(design: Design, runs: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Which of these runs are off alike, and fill a region of the design or a pocket inside it."""
    alike = _alike(deviations)
    near = (design.nearest(runs, _NEIGHBOURS)[:, :, None] == runs).any(axis=1)
    _, pockets = connected_components(alike & near, directed=False)
    together = np.bincount(pockets)[pockets] >= _FEWEST_ELSEWHERE
    count, kinds = connected_components(alike, directed=False)
    has_company = np.bincount(kinds)[kinds] > 1
    for members in [has_company, *(kinds == kind for kind in range(count))]:
        if design.is_region(np.isin(np.arange(len(design)), runs[members])):
            together |= members
    return together


def _alike(deviations: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(deviations, axis=1)
    return cdist(deviations, deviations) <= _ALIKE * np.maximum.outer(lengths, lengths)


def _best_step(places: np.ndarray, inverse: np.ndarray, amounts: np.ndarray) -> _Step:
    """The best among the ranges of each coordinate, and of the sums and differences of two."""
    steps = [_best_range(column, inverse, amounts, _FEWEST_AT_END) for column in places.T]
    if places.shape[1] <= _MOST_FOR_SLANTS:
        for first, second in combinations(places.T, 2):
            steps += [_best_range(first + sign * second, inverse, amounts, _FEWEST_ELSEWHERE) for sign in (1, -1)]
    return max(steps, key=lambda step: step.gain)


def _best_range(values: np.ndarray, inverse: np.ndarray, amounts: np.ndarray, fewest_at_end: int) -> _Step:
    """The best step over the runs between two of these values. Running sums give the gains of all ranges at once."""
    total = len(values)
    order = np.argsort(values)
    cuts = np.flatnonzero(np.diff(values[order], prepend=-np.inf, append=np.inf) > 0)
    pulls = np.pad(amounts[order].cumsum(axis=0), ((1, 0), (0, 0)))[cuts]
    sums = np.pad(inverse[np.ix_(order, order)].cumsum(axis=0).cumsum(axis=1), (1, 0))[np.ix_(cuts, cuts)]
    costs = np.add.outer(sums.diagonal(), sums.diagonal()) - 2 * sums

    counts = cuts - cuts[:, None]
    reaches_an_end = np.logical_or.outer(cuts == 0, cuts == total)
    fewest = np.where(reaches_an_end, fewest_at_end, _FEWEST_ELSEWHERE)
    allowed = (counts >= fewest) & (total - counts >= fewest) & (costs > 0)
    gains = np.divide(cdist(pulls, pulls, "sqeuclidean"), costs, out=np.zeros_like(costs), where=allowed)
    start, end = np.unravel_index(gains.argmax(), gains.shape)
    return _Step(order[cuts[start] : cuts[end]], float(gains[start, end]))
