"""Choose among the entries, and their weighted averages, by error and by cost."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from keras_minn.search.entry import Entry
from keras_minn.search.training_set import TrainingSet

# A model that is `c` times slower must have under `_LEAST_GAIN * c ** -_COST_POWER` of the other's error:
# 3% less for twice the cost, and 12% less for a hundred times. Averaging two overfitted networks gains about 4%.
_COST_POWER, _LEAST_GAIN = 0.025, 0.99
_USEFUL = 0.9  # of the mean output's error; a model above that has learnt nothing
_PARTS = 20  # the shares in an average are multiples of one over this
_MOST_AVERAGED = 5  # the best entries, all of whose subsets are tried


@dataclass(frozen=True, eq=False)
class Option:
    """An entry or an average: the members' shares, the errors of the last samples, and predictions a second."""

    shares: dict[Entry, float]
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


def averages(entries: Sequence[Entry], samples: TrainingSet, most_heavy: float) -> Iterator[Option]:
    """The best weighted average of each set of the best entries, with at most so many heavy ones."""
    best = sorted(entries, key=lambda entry: entry.state.error)[:_MOST_AVERAGED]
    by_sample = zip(*(entry.state.predictions for entry in best), strict=True)
    grams = np.stack([samples.gram(row, each) for row, each in enumerate(by_sample, samples.count)], axis=-1)
    for size in range(2, _MOST_AVERAGED):
        for members in combinations(range(len(best)), size):
            counts = _best_counts(np.eye(len(best))[list(members)], grams)
            shares = {best[k]: float(counts[k] / counts.sum()) for k in members}
            if all(shares.values()) and sum(entry.family.kind.heavy for entry in shares) <= most_heavy:
                rate = 1 / sum(1 / entry.rate for entry in shares)
                yield Option(shares, _errors(counts[None], grams)[0], rate)


def _best_counts(units: np.ndarray, grams: np.ndarray) -> np.ndarray:
    """By greedy selection with replacement (Caruana et al., 2004), which overfits few samples little."""

    def best(counts: np.ndarray) -> np.ndarray:
        return counts[_errors(counts, grams).mean(axis=1).argmin()]

    path = [best(units)]
    for _ in range(_PARTS - 1):
        path.append(best(path[-1] + units))
    return best(np.array(path))


def _errors(counts: np.ndarray, grams: np.ndarray) -> np.ndarray:
    """The error of each sample, for each row of counts of the entries."""
    squares = np.einsum("ki,ijs,kj->ks", counts, grams, counts)
    return np.sqrt(squares.clip(0)) / counts.sum(axis=1)[:, None]
