"""The best design under constraints, by SciPy's differential evolution; and for two aims the Pareto front.

An optimiser finds a surrogate's mistakes. So a constraint must hold with the margin of its quantity's error, and places
where the solver failed are closed. Each combination of categories is searched by itself, since a population that mixes
them settles on one too early.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from ..campaign.design import Row
from ..campaign.inputs import Choice
from ..campaign.planning import rounded
from ..trust.failures import Failures
from .questions import Goal, quantities_of
from .responses import Responses
from .space import Space

_MOST_COMBINATIONS = 64  # of choices, that are looked at one by one
_MOST_SEARCHED = 4  # of those, the most promising
_FIRST_LOOK = 512  # points
_POPULATION, _GENERATIONS = 48, 120
_TOLERANCE = 1e-4  # of the aim's spread among the runs
_ROUNDING = 5e-5  # of a limited quantity's spread: room for the digits that a design is rounded to
_ROOM = 4  # the ball about a design that holds no failed run has so many times the volume of one with a sound run
_MOST_HOPE = 0.05  # of a limit: how far beyond it a search with less than no caution may go
_INFEASIBLE = 1e6  # so many spreads of the aim rank any design that breaks a limit behind all that hold
_FRONT_POINTS, _CHILDREN, _FRONT_GENERATIONS = 40, 192, 50
_KEPT = 200  # points of the front, while it is searched


class Scores(NamedTuple):
    """For each design, its `aims` with lower values better, and its `violation` of the limits, which is 0 if none."""

    aims: np.ndarray
    violation: np.ndarray

    def take(self, which: np.ndarray) -> "Scores":
        return Scores(self.aims[which], self.violation[which])

    def ranks(self) -> np.ndarray:
        """One number for each design, by its first aim."""
        return np.where(self.violation > 0, _INFEASIBLE + self.violation, self.aims[:, 0].clip(max=_INFEASIBLE / 2))


@dataclass(frozen=True, eq=False)
class Search:
    """A goal in a space without scatter. The limits must hold with so many of their margins as `caution` says."""

    responses: Responses
    space: Space
    goal: Goal
    failures: Failures | None
    caution: float = 1.0

    def scores(self, shares: np.ndarray) -> Scores:
        rows = self.space.rows(shares)
        responses = self.responses
        values = responses.values(rows, self.goal.quantities)
        limited = {name: values[name] for name in quantities_of(self.goal.limits)}
        margins = responses.margins(rows, limited, self.goal.coverage)
        violation = np.zeros(len(rows))
        for limit in self.goal.limits:
            margin = np.maximum(self.caution * margins[limit.quantity], -_MOST_HOPE * abs(limit.value))
            excess = limit.excess(values[limit.quantity]) + margin
            violation += np.maximum(excess / responses.scale(limit.quantity) + _ROUNDING, 0)
        if self.failures is not None:
            violation += np.maximum(_ROOM ** (1 / self.space.dim) - self.failures.clearance(rows), 0)
        aims = [aim.sign * values[aim.quantity] / responses.scale(aim.quantity) for aim in self.goal.aims]
        return Scores(np.column_stack(aims), np.nan_to_num(violation, nan=np.inf).clip(max=_INFEASIBLE))

    def design(self, shares: np.ndarray) -> Row:
        """The inputs at one point, without needless digits."""
        design = self.space.design(shares)
        return design | {each.name: rounded(each.values, design[each.name]) for each in self.space.varying}

    def best(self, rng: np.random.Generator) -> np.ndarray:
        """The shares of the best design by the first aim; or of the nearest to holding the limits, if none does."""
        starts = []
        for bounds in self._boxes():
            points = bounds[0] + (bounds[1] - bounds[0]) * qmc.Sobol(self.space.dim, seed=rng).random(_FIRST_LOOK)
            ranks = self.scores(points).ranks()
            # Half of the population is the best so far, and the other half keeps it spread out.
            chosen = np.r_[np.argsort(ranks)[: _POPULATION // 2], : _POPULATION // 2]
            starts.append((ranks.min(), bounds, points[chosen]))
        starts.sort(key=lambda start: start[0])
        found = np.array([self._evolved(bounds, points, rng) for _, bounds, points in starts[:_MOST_SEARCHED]])
        return found[self.scores(found).ranks().argmin()]

    def front(self, rng: np.random.Generator) -> np.ndarray:
        """The shares of designs that none betters in both aims, in the order of the first.

        The designs that are best so far breed with one another. If none holds the limits, it is the nearest alone.
        """
        points = qmc.Sobol(self.space.dim, seed=rng).random(4 * _FIRST_LOOK)
        scores = self.scores(points)
        if scores.violation.min() > 0:
            points = self.best(rng)[None]
            scores = self.scores(points)
        if scores.violation.min() > 0:
            return points
        for generation in range(_FRONT_GENERATIONS):
            kept = _undominated(scores, _KEPT)
            children = _children(points[kept], 1 - generation / _FRONT_GENERATIONS, rng)
            points = np.r_[points[kept], children]
            scores = Scores(*map(np.concatenate, zip(scores.take(kept), self.scores(children), strict=True)))
        return points[_undominated(scores, _FRONT_POINTS)]

    def compromise(self, front: np.ndarray) -> np.ndarray:
        """The design of a front that lies nearest to the best of both aims, each scaled to its range there."""
        aims = self.scores(front).aims
        return front[np.linalg.norm(_in_unit_range(aims), axis=1).argmin()]

    def _boxes(self) -> Iterator[np.ndarray]:
        """The least and the greatest shares, for each combination of choices; or all shares, if those are many."""
        kinds = [each.values for each in self.space.varying]
        columns = [column for column, kind in enumerate(kinds) if isinstance(kind, Choice)]
        if math.prod(kinds[column].count for column in columns) > _MOST_COMBINATIONS:
            columns = []
        options = [kinds[column].share_of(np.arange(kinds[column].count)) for column in columns]
        for shares in product(*options):
            bounds = np.array([np.zeros(len(kinds)), np.ones(len(kinds))])
            bounds[:, columns] = shares
            yield bounds

    def _evolved(self, bounds: np.ndarray, population: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        free = bounds[0] < bounds[1]
        if not free.any():
            return bounds[0]

        def whole(own: np.ndarray) -> np.ndarray:
            """The search reaches a little beyond the ranges, so that it lands on their very ends."""
            points = np.tile(bounds[0], (len(own), 1))
            points[:, free] = own.clip(0, 1)
            return points

        found = differential_evolution(
            lambda columns: self.scores(whole(columns.T)).ranks(),
            [(-0.05, 1.05)] * free.sum(),
            init=population[:, free],
            maxiter=_GENERATIONS,
            recombination=0.9,
            tol=0,
            atol=_TOLERANCE,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=rng,
        )
        return whole(found.x[None])[0]


def _undominated(scores: Scores, most: int) -> np.ndarray:
    """The numbers of the feasible designs that none betters in both aims: at `most` so many, evenly along the front."""
    feasible = np.flatnonzero(scores.violation == 0)
    order = feasible[np.lexsort(scores.aims[feasible].T[::-1])]
    second = scores.aims[order, 1]
    front = order[second < np.minimum.accumulate(np.r_[np.inf, second[:-1]])]
    if len(front) <= most:
        return front
    steps = np.linalg.norm(np.diff(_in_unit_range(scores.aims[front]), axis=0), axis=1)
    lengths = np.r_[0, steps.cumsum()]
    return front[np.unique(np.searchsorted(lengths, np.linspace(0, lengths[-1], most)))]


def _children(parents: np.ndarray, youth: float, rng: np.random.Generator) -> np.ndarray:
    """Each is a parent, moved along the line to a neighbour and by noise that falls with `youth`."""
    own = rng.integers(len(parents), size=_CHILDREN)
    other = (own + rng.integers(-5, 6, _CHILDREN)).clip(0, len(parents) - 1)
    along = rng.uniform(-1, 1, (_CHILDREN, 1)) * (parents[other] - parents[own])
    sizes = 0.3 * youth * 10 ** rng.uniform(-2, 0, (_CHILDREN, 1))
    return (parents[own] + along + sizes * rng.standard_normal(along.shape)).clip(0, 1)


def _in_unit_range(values: np.ndarray) -> np.ndarray:
    widths = np.ptp(values, axis=0)
    return (values - values.min(axis=0)) / np.where(widths > 0, widths, 1)
