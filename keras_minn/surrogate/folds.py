"""Which runs are held out together. Repeats always are, and in a factorial design so are whole levels."""

import math
from dataclasses import dataclass

import numpy as np

from keras_minn.search.design import Design, Kind
from keras_minn.search.splitting import FEWEST_SAMPLES

_SHARE = 0.2  # of the runs, in a fold
_FOR_A_BOUND = 9  # held-out runs, the fewest that allow a bound of 90%
_MOST_FOR_A_BOUND = 1 / 3  # of the runs, that are held out to reach those
_LEVELS_APART = 3  # of one parameter, that are held out together
_MOST_FOLDS_OF_LEVELS = 6
_MOST_HIDDEN = 0.4  # of the runs, in a fold of levels


@dataclass(frozen=True, eq=False)
class Fold:
    """A search sees none of the `hidden` rows, and is judged on those of them that are `scored`.

    If they are whole `levels`, none of them may be learnt while another is predicted.
    """

    hidden: np.ndarray
    scored: np.ndarray
    levels: bool = False


def random_share(groups: np.ndarray, share: float, seed: int) -> np.ndarray:
    """The rows of this share of the groups. They are not the last ones, as runs often come in the order of a sweep."""
    total = groups.max() + 1
    count = min(max(1, round(share * total)), total - FEWEST_SAMPLES)
    return np.flatnonzero(_ranks(groups, seed) < count)


def folds_of(groups: np.ndarray, design: Design, seed: int, first: np.ndarray | None = None) -> list[Fold]:
    """Folds that score each run once. The first is the one to hold out if there is time for no other.

    `groups` has the number of each run's group of repeats. Given rows make the `first` fold.
    """
    if first is not None:
        folds = [Fold(first, first)]
    elif design.kind is Kind.FACTORIAL and (by_levels := _folds_of_levels(design)):
        folds = by_levels
    else:
        total = groups.max() + 1
        rows = random_share(groups, max(_SHARE, min(_FOR_A_BOUND / total, _MOST_FOR_A_BOUND)), seed)
        folds = [Fold(rows, rows)]
    rest = np.setdiff1d(np.arange(len(groups)), np.concatenate([fold.scored for fold in folds]))
    return folds + _random_folds(rest, groups, seed)


def _ranks(groups: np.ndarray, seed: int) -> np.ndarray:
    """For each run, the place of its group in a random order."""
    return np.random.default_rng(seed).permutation(groups.max() + 1)[groups]


def _random_folds(rows: np.ndarray, groups: np.ndarray, seed: int) -> list[Fold]:
    own, places = np.unique(_ranks(groups, seed)[rows], return_inverse=True)
    total = groups.max() + 1
    size = min(math.ceil(_SHARE * total), total - FEWEST_SAMPLES)
    count = math.ceil(len(own) / size)
    parts = [rows[places % count == k] for k in range(count)]
    return [Fold(part, part) for part in parts]


def _folds_of_levels(design: Design) -> list[Fold]:
    """A run is scored at the coarsest parameter in which it lies between two levels. The smallest fold comes first."""
    folds: list[Fold] = []
    is_scored = np.zeros(len(next(iter(design.levels.values()))), bool)
    for column in sorted(design.levels, key=design.count):
        level = design.levels[column]
        is_inside = (level > 0) & (level < level.max())
        for remainder in range(_LEVELS_APART):
            hidden = is_inside & (level % _LEVELS_APART == remainder)
            scored = hidden & ~is_scored
            leaves_enough = hidden.mean() <= _MOST_HIDDEN and np.sum(~hidden) >= FEWEST_SAMPLES
            if scored.any() and leaves_enough and len(folds) < _MOST_FOLDS_OF_LEVELS:
                folds.append(Fold(np.flatnonzero(hidden), np.flatnonzero(scored), levels=True))
                is_scored |= scored
    return sorted(folds, key=lambda fold: len(fold.hidden))
