"""Choose among the candidates, and their weighted averages, by error and by cost."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from keras_minn.native.predictor import Predictor
from keras_minn.native.team import usable_cores
from keras_minn.surrogate.candidate import Candidate

# A model that is `c` times slower must have under `_LEAST_GAIN * c ** -_COST_POWER` of the other's error:
# 3% less for twice the cost, and 12% less for a hundred times. Averaging two overfitted networks gains about 4%.
_COST_POWER, _LEAST_GAIN = 0.025, 0.99
_USEFUL = 0.9  # of the mean output's error; a model above that has learnt nothing
_PARTS = 20  # the shares in an average are multiples of one over this
_MOST_AVERAGED = 5  # the best candidates, all of whose subsets are tried
_TIMED_SECONDS, _TIMED_SAMPLES, _TIMED_VALUES = 0.05, 1024, 16_000_000  # a timed batch grows until it reaches one


@dataclass(frozen=True, eq=False)
class Option:
    """A candidate or an average: the members' shares, the errors of the last samples, and predictions a second."""

    shares: dict[Candidate, float]
    errors: np.ndarray
    rate: float

    def compared(self, other: "Option") -> tuple[np.ndarray, np.ndarray]:
        """The errors of both on the samples that both were judged on."""
        count = min(len(self.errors), len(other.errors))
        return self.errors[-count:], other.errors[-count:]

    def earns_its_cost(self, cheaper: "Option") -> bool:
        """Whether it is better by the margin for its cost, and by more than the standard error of the difference."""
        own, other = self.compared(cheaper)
        noise = np.std(other - own) / math.sqrt(max(len(own) - 1, 1))
        return own.mean() < min(other.mean() - noise, other.mean() * allowed_ratio(self.rate, cheaper.rate))


def allowed_ratio(rate: float, other_rate: float) -> float:
    """The most of another model's error that a model may have, to be preferred."""
    return _LEAST_GAIN * (rate / other_rate) ** _COST_POWER


def choose(options: Sequence[Option], least_rate: float) -> Option:
    """The first of `options` is the mean output. If none that beats it is quick enough, the quickest that does."""
    useful = [option for option in options if is_useful(option, options[0])] or [options[0]]
    chosen, *others = sorted(useful, key=lambda option: -option.rate)
    for option in others:
        if option.rate >= least_rate and option.earns_its_cost(chosen):
            chosen = option
    return chosen


def is_useful(option: Option, mean: Option) -> bool:
    own, plain = option.compared(mean)
    return own.mean() < _USEFUL * plain.mean()


def averages(singles: Sequence[Option], most_heavy: float) -> list[Option]:
    """The best weighted average of each set of the best candidates, with at most so many heavy ones."""
    rates = {candidate: option.rate for option in singles for candidate in option.shares}
    candidates = sorted(rates, key=lambda candidate: candidate.error)[:_MOST_AVERAGED]
    samples, rows = candidates[0].samples, zip(*(each.predictions for each in candidates), strict=True)
    grams = np.stack([samples.gram(samples.count + k, list(each)) for k, each in enumerate(rows)], axis=-1)

    def errors(counts: np.ndarray) -> np.ndarray:
        """For each row of counts, and each sample."""
        return np.sqrt(np.einsum("ki,ijs,kj->ks", counts, grams, counts).clip(0)) / counts.sum(axis=1)[:, None]

    def best(counts: np.ndarray) -> np.ndarray:
        return counts[errors(counts).mean(axis=1).argmin()]

    found = []
    for members in (each for size in range(2, _MOST_AVERAGED) for each in combinations(range(len(candidates)), size)):
        # Greedy selection with replacement (Caruana et al., 2004), which overfits few samples little.
        units = np.eye(len(candidates))[list(members)]
        path = [best(units)]
        for _ in range(_PARTS - 1):
            path.append(best(path[-1] + units))
        counts = best(np.array(path))
        shares = {candidates[k]: float(counts[k] / counts.sum()) for k in members}
        if all(shares.values()) and sum(candidate.heavy for candidate in shares) <= most_heavy:
            found.append(Option(shares, errors(counts[None])[0], 1 / sum(1 / rates[each] for each in shares)))
    return found


def rate_of(candidate: Candidate) -> float:
    """Its predictions a second, as a whole model."""
    samples = candidate.samples
    rate = measure_rate(Predictor(samples.raw_graph({candidate.describe(): 1.0})), samples.raw_inputs)
    return 1 / (1 / rate + samples.overhead)


def measure_rate(predictor: Predictor, inputs: np.ndarray) -> float:
    """Predictions a second, in batches on all cores. It is the best of three calls, as other programs only slow it."""

    def seconds(batch: np.ndarray) -> float:
        started = time.perf_counter()
        predictor(batch)
        return time.perf_counter() - started

    count, most = usable_cores(), min(_TIMED_SAMPLES, _TIMED_VALUES // max(predictor.widths))
    while True:
        batch = inputs[np.arange(count) % len(inputs)].astype(np.float32)
        if count >= most or seconds(batch) > _TIMED_SECONDS:
            return count / min(seconds(batch) for _ in range(3))
        count = min(4 * count, most)
