"""The inputs that explain some measurements: their posterior, by sequential Monte Carlo.

Particles start as draws of the inputs, and the likelihood is let in by steps. After each they are resampled, and moved
by Metropolis steps along their own differences (ter Braak, 2006). That follows ridges, and keeps separate modes.

The likelihood is normal. Its covariance is that of the measurements and that of the model's errors, which are
correlated as they were on the held-out runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr, ndtri, softmax
from scipy.stats import qmc

from ..campaign.inputs import Choice, Input, Value
from .questions import Measurement
from .responses import Responses
from .space import Space

COVERAGE = 0.9
_PARTICLES = 1024
_KEPT = 0.5  # the effective share of the particles after each step
_MOST_STEPS = 40
_MOVES, _LAST_MOVES = 4, 12
_SHRINKAGE = 0.1  # of the errors' correlations, which few runs know only roughly
_UNTAUGHT = 0.85  # of the prior's spread: an input that keeps more was not learnt
_UNMOVED, _FOUND = 0.35, 0.1  # likewise: the most that such an input has moved, and the spread of one that was found
_TIED = 0.75  # the share of an input's variance that the others explain, if they cannot be told apart
_UNLIKELY = 1e-3  # a misfit that chance gives less often than this is one that no inputs explain


@dataclass(frozen=True)
class Belief:
    """What the measurements say of one input.

    For a category, `mean` is the likeliest level and `interval` lists the fewest levels that hold 90%. `probabilities`
    has that of each option of a list.
    """

    mean: Value
    interval: list[Value]
    probabilities: dict[str, float] | None = None


@dataclass(frozen=True, eq=False)
class Posterior:
    """`shares` are equally likely draws. `notes` are sentences on what the measurements cannot tell."""

    beliefs: dict[str, Belief]
    shares: np.ndarray
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Likelihood:
    responses: Responses
    space: Space
    measurements: Sequence[Measurement]

    def posterior(self, rng: np.random.Generator) -> Posterior:
        scores = self._sampled(rng)
        shares = ndtr(scores)
        beliefs = {each.name: _belief(each.values, own) for each, own in zip(self.space.varying, shares.T, strict=True)}
        notes = _notes(scores, list(beliefs))
        squares = self._misfits(scores)[0].min()
        if stats.chi2.sf(squares, len(self.measurements)) < _UNLIKELY:
            notes.insert(
                0,
                f"No inputs in these ranges explain the measurements: the best are {np.sqrt(squares):.3g} deviations "
                "off. Check the units and the model, or widen the ranges; until then the intervals mean little.",
            )
        return Posterior(beliefs, shares, notes)

    def _sampled(self, rng: np.random.Generator) -> np.ndarray:
        """Draws of the posterior, as normal scores."""
        scores = ndtri(qmc.Sobol(self.space.dim, seed=rng).random(_PARTICLES).clip(1e-12))
        logs = self._logarithms(scores)
        power = 0.0
        reach = 1 / np.sqrt(self.space.dim)
        for steps_left in reversed(range(_MOST_STEPS)):
            rise = _rise(logs, 1 - power) if steps_left else 1 - power
            is_last = rise == 1 - power
            power += rise
            kept = np.searchsorted(
                softmax(rise * logs).cumsum()[:-1], (np.arange(_PARTICLES) + rng.random()) / _PARTICLES
            )
            scores = scores[kept]
            logs = logs[kept]
            for _ in range(_LAST_MOVES if is_last else _MOVES):
                accepted = self._move(scores, logs, power, reach, rng)
                reach = min(1, reach * np.exp(2 * (accepted - 0.3)))
            if is_last:
                break
        return scores

    def _move(
        self, scores: np.ndarray, logs: np.ndarray, power: float, reach: float, rng: np.random.Generator
    ) -> float:
        """One Metropolis step of each particle, in place. It returns the share that moved."""
        differences = rng.permutation(scores) - rng.permutation(scores)
        lengths = reach * 10 ** rng.uniform(-1, 0.5, (len(scores), 1))
        proposed = scores + lengths * differences + 1e-6 * rng.standard_normal(scores.shape)
        proposed_logs = self._logarithms(proposed)
        prior_gain = (np.square(scores).sum(axis=1) - np.square(proposed).sum(axis=1)) / 2
        moves = -rng.exponential(size=len(scores)) < power * (proposed_logs - logs) + prior_gain
        scores[moves] = proposed[moves]
        logs[moves] = proposed_logs[moves]
        return float(moves.mean())

    def _logarithms(self, scores: np.ndarray) -> np.ndarray:
        squares, log_determinants = self._misfits(scores)
        return -(squares + log_determinants) / 2

    def _misfits(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the squared misfit in deviations, and the logarithm of its covariance's determinant."""
        names = [each.quantity for each in self.measurements]
        values, margins = self.responses.predicted(self.space.rows(ndtr(scores)), names, COVERAGE)
        misses = np.column_stack([(values[each.quantity] - each.value) / each.deviation for each in self.measurements])
        errors = np.column_stack([margins[each.quantity] / each.deviation for each in self.measurements])
        errors /= ndtri([(1 + self.responses.chosen[name].spread.reachable(COVERAGE)) / 2 for name in names])
        covariances = np.eye(len(names)) + errors[:, :, None] * self._correlations * errors[:, None, :]
        squares = np.einsum("pi,pi->p", misses, np.linalg.solve(covariances, misses[:, :, None])[:, :, 0])
        return squares, np.linalg.slogdet(covariances)[1]

    @cached_property
    def _correlations(self) -> np.ndarray:
        responses = [self.responses.chosen[each.quantity] for each in self.measurements]
        correlations = np.eye(len(responses))
        for (i, first), (j, second) in combinations(enumerate(responses), 2):
            lengths = np.linalg.norm(first.residuals) * np.linalg.norm(second.residuals)
            if first.model is second.model and lengths > 0:  # so their held-out runs are the same
                correlations[i, j] = correlations[j, i] = (
                    (1 - _SHRINKAGE) * first.residuals @ second.residuals / lengths
                )
        return correlations


def _rise(logs: np.ndarray, most: float) -> float:
    """By how much the likelihood's power may grow, so that enough particles still count."""

    def spare(log_rise: float) -> float:
        return 1 / np.square(softmax(np.exp(log_rise) * logs)).sum() - _KEPT * len(logs)

    return most if spare(np.log(most)) >= 0 else float(np.exp(optimize.brentq(spare, -700, np.log(most), xtol=0.01)))


def _belief(kind: Input, shares: np.ndarray) -> Belief:
    numbers = kind.at(shares)
    probabilities = None
    if isinstance(kind, Choice):
        chances = np.bincount(numbers.astype(int), minlength=len(kind.options)) / len(numbers)
        probabilities = dict(zip(map(str, kind.options), chances.tolist(), strict=True))
        if kind.is_text:
            order = np.argsort(-chances)
            enough = np.searchsorted(chances[order].cumsum(), COVERAGE) + 1
            return Belief(kind.value(order[0]), [kind.value(number) for number in order[:enough]], probabilities)
        numbers = np.take(kind.options, numbers.astype(int))
    ends = np.quantile(numbers, [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2], method="nearest")
    return Belief(float(numbers.mean()), ends.tolist(), probabilities)


def _notes(scores: np.ndarray, names: Sequence[str]) -> list[str]:
    """An input is tied to the others if they predict it, here by a quadratic. In the prior each score's spread is 1."""
    tied = []
    untaught = []
    for column, name in enumerate(names):
        own = scores[:, column]
        others = np.delete(scores, column, axis=1)
        terms = np.column_stack([np.ones(len(own)), others, others**2])
        left = own - terms @ np.linalg.lstsq(terms, own)[0]
        if left.var() < (1 - _TIED) * own.var() and own.std() > _FOUND:
            tied.append(name)
        elif own.std() > _UNTAUGHT and abs(own.mean()) < _UNMOVED:
            untaught.append(name)
    notes = []
    if tied:
        which = " and ".join(map(repr, tied)) + (" apart" if len(tied) > 1 else " from the other inputs")
        notes.append(f"The measurements cannot tell {which}: they fix only a combination. Measure something else too.")
    if untaught:
        notes.append(f"The measurements say next to nothing of {' and '.join(map(repr, untaught))}.")
    return notes
