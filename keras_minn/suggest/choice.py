"""Choose the next runs one by one, each where it most lowers the expected error over the whole range.

The kernel regression of the runs so far is read as a Gaussian process. Its deviation at a point depends only on where
the runs lie, so a chosen run counts before it is solved (Cohn, 1996). That deviation is weighted by how wrong the
regression really was nearby, with each run left out in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from fem.categories import Category

from ..numerics.kernel_search import Search
from ..numerics.spacing import is_logarithmic
from .solved import Solved

_CANDIDATES = 1024
_MOST_RUNS = _CANDIDATES // 2  # at a time; with more there would be no choice
_MOST_SEARCHED = 250  # runs that choose the kernel; the cost is cubic
_MOST_KNOWN = 3000  # runs that it is then fitted to
_FORMS = 4  # of kernel, the most promising
_NUGGET = 1e-9  # of the variance before any run; less would drown in rounding
_NEAREST = 4  # runs, whose errors weigh a point
_LEAST_VARIANCE = 1e-12  # of the largest: rounding may leave less, or a negative one, where a run was chosen


@dataclass(frozen=True, eq=False)
class Box:
    """The range of the runs so far, as the unit cube of the parameters that vary.

    Whole numbers stay whole, and each category takes one of its levels.
    """

    low: np.ndarray
    high: np.ndarray
    whole: np.ndarray
    logarithmic: np.ndarray
    categories: Sequence[Category]

    @classmethod
    def of(cls, parameters: np.ndarray, categories: Sequence[Category] = ()) -> Self:
        low, median, high = np.quantile(parameters, [0, 0.5, 1], axis=0)
        whole = (parameters == parameters.round()).all(axis=0)
        return cls(low, high, whole, is_logarithmic(low, median, high), categories)

    @property
    def varies(self) -> np.ndarray:
        return self.high > self.low

    def to_cube(self, parameters: np.ndarray) -> np.ndarray:
        low, high, values = (self._even(each)[..., self.varies] for each in (self.low, self.high, parameters))
        return (values - low) / (high - low)

    def from_cube(self, points: np.ndarray) -> np.ndarray:
        shares = np.zeros((len(points), len(self.low)))
        shares[:, self.varies] = points
        values = (1 - shares) * self._even(self.low) + shares * self._even(self.high)
        values = np.exp(values, out=values, where=self.logarithmic)
        for category in self.categories:
            chosen = values[:, category.columns].argmax(axis=1)
            values[:, category.columns] = np.eye(len(category.levels))[chosen]
        return np.where(self.whole, values.round(), values).clip(self.low, self.high)

    def _even(self, values: np.ndarray) -> np.ndarray:
        """The values on the scale on which the runs are spread evenly."""
        return np.log(values, out=values.copy(), where=self.logarithmic)


def next_runs(solved: Solved, count: int, seed: int = 0, categories: Sequence[Category] = ()) -> np.ndarray:
    """The parameters of `count` further runs, a row for each, with the most useful first."""
    box = Box.of(solved.parameters, categories)
    rng = np.random.default_rng(seed)
    if not box.varies.any() or not solved.outputs.any():
        raise ValueError("the parameters or the outputs are the same in all runs; solve some that differ first")
    if count > _MOST_RUNS:
        raise ValueError(f"at most {_MOST_RUNS} runs are proposed at a time; solve those, train, and ask again")
    candidates = _candidates(box, solved.parameters, rng)
    if count > len(candidates):
        raise ValueError(
            f"the parameters are whole numbers or categories, and only {len(candidates)} new combinations were found "
            "in their range; ask for fewer, or widen the range with runs of your own"
        )
    rows = rng.permutation(len(solved.sizes))[:_MOST_KNOWN]
    known = box.to_cube(solved.parameters[rows])
    centre = known.mean(axis=0)
    spread = np.sqrt(known.var(axis=0).sum()) or 1.0
    x = (known - centre) / spread
    points = (box.to_cube(candidates) - centre) / spread
    covariance, weights = _uncertainty(x, solved.outputs[rows].astype(np.float64), solved.sizes[rows], points)
    return candidates[_greedy(covariance, weights, count)]


def _candidates(box: Box, solved: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows of parameters that fill the box evenly, without those that were `solved`."""
    points = qmc.Sobol(int(box.varies.sum()), seed=rng).random(_CANDIDATES)
    taken = set(map(tuple, solved))
    fresh = [row for row in np.unique(box.from_cube(points), axis=0) if tuple(row) not in taken]
    return np.reshape(fresh, (-1, solved.shape[1]))


def _uncertainty(x: np.ndarray, y: np.ndarray, sizes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance between `points`, and for each the relative error that a unit of deviation stands for."""
    runs, width = x.shape
    some = slice(_MOST_SEARCHED)
    # The search scales all parameters together and, if there are several, each by itself.
    groups = np.ones((width, 1))
    if width > 1:
        groups = np.hstack([groups, np.eye(width)])
    search = Search(x[some], y[some], sizes[some], groups)
    kernel = search.kernel(*search.best(lambda: False, _FORMS)[1:])
    errors = np.linalg.norm(kernel.fit(x, y)[1], axis=1) / sizes
    _, correlations, factor, trend = kernel.terms(np.vstack([x, points]))
    prior = correlations * factor + trend + 1
    # A solver has no noise, whatever the fit took for it: a second run in one place teaches nothing.
    nugget = _NUGGET * prior.diagonal().mean()
    root = replace(kernel, nugget=nugget).inverse_root(prior[:runs, :runs])
    explained = root @ prior[:runs, runs:]
    covariance = prior[runs:, runs:] - explained.T @ explained + nugget * np.eye(len(points))

    # The norm of a run's column is one over the deviation at that run when it is left out.
    over_deviation = errors * np.linalg.norm(root, axis=0)
    distances = cdist(points * kernel.rates, x * kernel.rates)
    nearest = np.argsort(distances, axis=1)[:, :_NEAREST]
    return covariance, over_deviation[nearest].mean(axis=1)


def _greedy(covariance: np.ndarray, weights: np.ndarray, count: int) -> list[int]:
    """Choose `count` points in turn. Each is the one that leaves the least weighted sum of deviations."""
    chosen: list[int] = []
    least = _LEAST_VARIANCE * covariance.diagonal().max()
    for _ in range(count):
        variances = covariance.diagonal().clip(least)
        after = variances - covariance**2 / variances[:, None]  # row k holds the variances after a run at point k
        left = np.sqrt(after.clip(0)) @ weights
        left[chosen] = np.inf
        best = int(left.argmin())
        chosen.append(best)
        covariance = covariance - np.outer(covariance[best], covariance[best] / variances[best])
    return chosen
