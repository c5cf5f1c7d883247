"""The probability that a quantity passes its limit, by importance sampling.

Inputs are drawn as standard normal scores. The draws move towards failure in stages, each centred on the worst of the
last, and are weighted back at the end. So a probability of 1e-6 costs little more than one of 1e-2.

The interval's ends are the probabilities with every prediction moved by its whole margin, one way and the other. A
model's error is much the same all along the limit, so it does not average out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import qmc, sem

from .questions import Limit, quantities_of
from .responses import Responses
from .space import Space

COVERAGE = 0.9
_STAGES, _STAGE_POINTS = 7, 1024
_WORST = 0.1  # of a stage's points, which the next is centred on
_CENTRES = 64
_REPEATS, _POINTS = 8, 2048  # of the last draws; the repeats' spread gives the sampling error
_PLAIN = 0.25  # of those, that come from the inputs' own distribution, so that no weight exceeds 4
_STUDENT = 2.36  # standard errors, for 95% with so many repeats
_BEYOND = 0.02  # of a trained range: any less outside it is no extrapolation


class Draws(NamedTuple):
    """For each point its normal `scores`, its weight, by how much it exceeds the limits, and its margin in that."""

    scores: np.ndarray
    weights: np.ndarray
    excess: np.ndarray
    margins: np.ndarray


@dataclass(frozen=True, eq=False)
class Reliability:
    """The `probability` of failure, and its `interval`.

    Attributes:
        beyond: the share of the failures whose inputs lie outside the trained ranges.
        likeliest: the shares of the most probable inputs that fail, if any were found.
    """

    probability: float
    interval: tuple[float, float]
    beyond: float
    likeliest: np.ndarray | None
    draws: Draws


@dataclass(frozen=True, eq=False)
class Failure:
    """A design fails if any quantity is beyond its limit."""

    responses: Responses
    space: Space
    limits: Sequence[Limit]

    def reliability(self, rng: np.random.Generator) -> Reliability:
        near_failure = np.r_[self._centres(0, rng), self._centres(1, rng)]
        plain = np.zeros((round(len(near_failure) * _PLAIN / (1 - _PLAIN)), self.space.dim))
        repeats = [self._draw(np.r_[near_failure, plain], _POINTS, rng) for _ in range(_REPEATS)]
        draws = Draws(*map(np.concatenate, zip(*repeats, strict=True)))

        fails = draws.excess > 0
        at_worst = draws.excess + draws.margins
        # If hardly any point fails, the probability is less than that of the worst few.
        reached = min(0, np.sort(at_worst)[-_CENTRES])
        probability = _probability(draws, fails, 0)
        low = _probability(draws, draws.excess > draws.margins, -_STUDENT)
        high = _probability(draws, at_worst > reached, _STUDENT)
        if not fails.any():
            return Reliability(probability, (low, high), 0.0, None, draws)
        failing = draws.scores[fails]
        beyond = np.average(self._is_beyond(ndtr(failing)), weights=draws.weights[fails])
        likeliest = ndtr(failing[np.linalg.norm(failing, axis=1).argmin()])
        return Reliability(probability, (low, high), float(beyond), likeliest, draws)

    def _centres(self, caution: float, rng: np.random.Generator) -> np.ndarray:
        """Scores that fail if each quantity is worse by so many margins, or that come nearest to it."""
        centres = np.zeros((1, self.space.dim))
        for _ in range(_STAGES):
            draws = self._draw(centres, _STAGE_POINTS, rng)
            excess = draws.excess + caution * draws.margins
            level = min(0, np.quantile(excess, 1 - _WORST))
            # The root keeps some centres on a less likely way to fail, which may be the likelier further on.
            chances = np.sqrt(draws.weights) * (excess >= level)
            centres = rng.choice(draws.scores, _CENTRES, p=chances / chances.sum())
            if level == 0:
                break
        return centres

    def _draw(self, centres: np.ndarray, count: int, rng: np.random.Generator) -> Draws:
        """Points from standard normals about the centres."""
        shares = qmc.Sobol(self.space.dim + 1, seed=rng).random(count).clip(1e-12)
        scores = centres[(shares[:, 0] * len(centres)).astype(int)] + ndtri(shares[:, 1:])
        log_ratios = scores @ centres.T - np.square(centres).sum(axis=1) / 2
        weights = len(centres) * np.exp(-logsumexp(log_ratios, axis=1))

        values, margins = self.responses.predicted(self.space.rows(ndtr(scores)), quantities_of(self.limits), COVERAGE)
        scales = np.array([[self.responses.scale(limit.quantity)] for limit in self.limits])
        excess = np.array([limit.excess(values[limit.quantity]) for limit in self.limits]) / scales
        own_margins = np.array([margins[limit.quantity] for limit in self.limits]) / scales
        worst = excess.max(axis=0)
        return Draws(scores, weights, worst, (excess + own_margins).max(axis=0) - worst)

    def _is_beyond(self, shares: np.ndarray) -> np.ndarray:
        rows = self.space.rows(shares)
        beyond = np.zeros(len(rows), bool)
        for each in self.space.parameters:
            if each.trained is not None:
                low, high = each.trained
                beyond |= np.abs(rows[:, each.columns[0]] - (low + high) / 2) > (0.5 + _BEYOND) * (high - low)
        return beyond


def _probability(draws: Draws, happens: np.ndarray, errors: float) -> float:
    """That of an event, with so many standard errors added. One that is all but sure is known by its opposite."""
    is_likely = draws.weights @ happens > draws.weights.sum() / 2
    by_repeat = (draws.weights * (happens != is_likely)).reshape(_REPEATS, -1).mean(axis=1)
    mean = 1 - by_repeat.mean() if is_likely else by_repeat.mean()
    return float(np.clip(mean + errors * sem(by_repeat), 0, 1))


def most_telling(draws: Draws, solved: Sequence[np.ndarray]) -> np.ndarray:
    """The scores of the point to solve next: probable, in doubt whether it fails, and away from those `solved`."""
    doubt = -0.5 * np.square(draws.excess / draws.margins.clip(1e-12))
    worth = doubt - 0.5 * np.square(draws.scores).sum(axis=1)
    for scores in solved:
        worth += np.log(-np.expm1(-np.square(draws.scores - scores).sum(axis=1) - 1e-12))
    return draws.scores[worth.argmax()]
