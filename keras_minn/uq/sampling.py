"""Monte Carlo through any model, in batches: only the quantity of interest is kept of each sample."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import joblib
import numpy as np
from scipy.special import betaincinv, stdtrit
from tqdm import tqdm

from ..engines.conversion import predict
from ..engines.native_engine import twin_of

Sampler = Callable[[int, int], Any]
Quantity = Callable[[Any], Any]  # of a batch of outputs: an array, or a dict of arrays by name

_SEEDS = 2**31 - 1  # within 32 bits, which every library takes
_SOLVER_BATCH = 16  # few enough that a handful of solves still spreads over the workers


@dataclass(frozen=True, eq=False)
class Estimate:
    """Independent draws of a quantity, a row of `values` each, and what they say of its expectation.

    `corrections` are the solver's quantity minus the model's, on further inputs. With them the estimate is the
    two-level one, `mean(values) + mean(corrections)`, which is unbiased however wrong the model.
    """

    values: np.ndarray
    corrections: np.ndarray | None = None

    @property
    def _levels(self) -> list[np.ndarray]:
        return [self.values] if self.corrections is None else [self.values, self.corrections]

    @property
    def _variances(self) -> np.ndarray:
        return np.array([draws.var(axis=0, ddof=1) / len(draws) for draws in self._levels])

    @property
    def mean(self) -> np.ndarray:
        """The estimate of the expectation."""
        return np.sum([draws.mean(axis=0) for draws in self._levels], axis=0)

    @property
    def standard_error(self) -> np.ndarray:
        """The standard deviation of `mean`."""
        return np.sqrt(self._variances.sum(axis=0))

    def band(self, level: float = 0.99) -> tuple[np.ndarray, np.ndarray]:
        """Student's confidence interval ``(low, high)`` for the expectation.

        Without `corrections` it covers the sampling error alone, and with them the model's error too. That of a
        probability is then wide enough for mistakes that are too rare for the solves to have met.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.99; got {level}")
        # Each level has its own quantile. Pooled degrees of freedom would cover too little when solves are few.
        quantiles = stdtrit([len(draws) - 1 for draws in self._levels], (1 + level) / 2)
        squares = np.einsum("l,l...->l...", quantiles**2, self._variances)
        half = np.sqrt(squares.sum(axis=0))
        if self.corrections is None:
            return self.mean - half, self.mean + half

        # A correction of an event is 0 unless the model was mistaken, and a few solves may meet no mistake at all.
        is_event = np.isin(self.values, (0, 1)).all(axis=0) & np.isin(self.corrections, (-1, 0, 1)).all(axis=0)
        missed_less, missed_more = _errors_of_share(self.corrections > 0, level)
        false_less, false_more = _errors_of_share(self.corrections < 0, level)
        low = self.mean - np.sqrt(squares[0] + missed_less**2 + false_more**2)
        high = self.mean + np.sqrt(squares[0] + missed_more**2 + false_less**2)
        ends = np.where(is_event, np.clip([low, high], 0, 1), [self.mean - half, self.mean + half])
        return ends[0], ends[1]


def _errors_of_share(happened: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """How much less and how much more often it may truly happen than in these draws, by Clopper and Pearson."""
    total = len(happened)
    count = happened.sum(axis=0)
    low = np.where(count > 0, betaincinv(count.clip(1), total - count + 1, (1 - level) / 2), 0)
    high = np.where(count < total, betaincinv(count + 1, (total - count).clip(1), (1 + level) / 2), 1)
    return count / total - low, high - count / total


def monte_carlo(
    sampler: Sampler,
    model: Callable[[Any], Any],
    quantity: Quantity,
    samples: int,
    *,
    seed: int = 0,
    batch_size: int = 250,
    jobs: int = 1,
    progress: bool = True,
    solver: Callable[[Any], Any] | None = None,
    solves: int = 100,
) -> Estimate:
    """Estimate the expectation of ``quantity(model(x))`` over random inputs ``x``.

    Args:
        sampler: ``sampler(n, seed)`` draws `n` inputs, as a problem's ``sample`` does.
        model: maps a batch of inputs to a batch of outputs: a `Surrogate`, a Keras model, or any function. A model
            from `fit_surrogate` runs in the compiled kernels.
        quantity: maps a batch of outputs to a number, or an array, for each sample. Named outputs come as a dict.
        samples: how many inputs to draw.
        seed: with `batch_size`, fixes the draws, whatever the number of `jobs`.
        batch_size: samples in a batch. About `jobs` batches are in memory at a time.
        jobs: processes that run the sampler; -1 for one a core. The model runs in this process.
        progress: show a bar on a terminal.
        solver: the exact map that `model` stands for, such as a problem's ``solve``. It runs in the `jobs`, and
            corrects the estimate, whose band then covers the model's error too.
        solves: how many further inputs go through both `solver` and `model`.
    """
    _check_count("samples", samples, 2)
    _check_count("batch_size", batch_size, 1)
    _check_count("seed", seed, 0)
    _check_count("solves", solves, 2)
    if twin_of(model):
        model = partial(predict, model)
    rng = np.random.default_rng(seed)
    seeds = rng.choice(_SEEDS, math.ceil(samples / batch_size), replace=False)  # distinct, so no batch repeats another
    total = samples if solver is None else samples + solves
    with tqdm(total=total, unit="sample", leave=False, disable=None if progress else True) as bar:
        values = []
        for rows, inputs in _batches(sampler, samples, batch_size, seeds, jobs):
            values.append(_measure(quantity, model(inputs), rows, "model"))
            bar.update(len(rows))
        if solver is None:
            return Estimate(np.concatenate(values))

        drawn = rng.choice(_SEEDS, len(seeds) + solves, replace=False)
        unused_seeds = drawn[~np.isin(drawn, seeds)]
        solved = _batches(partial(_solved, sampler, solver), solves, min(batch_size, _SOLVER_BATCH), unused_seeds, jobs)
        corrections = []
        for rows, (inputs, exact) in solved:
            corrections.append(_correction(quantity, exact, model(inputs), rows))
            bar.update(len(rows))
    return Estimate(np.concatenate(values), np.concatenate(corrections))


def _check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")


def _correction(quantity: Quantity, exact: Any, predicted: Any, rows: range) -> np.ndarray:
    """The solver's quantity minus the model's, for one batch."""
    truth = _measure(quantity, exact, rows, "solver")
    guess = _measure(quantity, predicted, rows, "model")
    if truth.shape != guess.shape:
        raise ValueError(
            f"the solver gave a quantity of shape {truth.shape} and the model {guess.shape}; they must "
            "return the same outputs"
        )
    return truth - guess


def _solved(sampler: Sampler, solver: Callable[[Any], Any], n: int, seed: int) -> tuple[Any, Any]:
    inputs = sampler(n, seed)
    return inputs, solver(inputs)


def _measure(quantity: Quantity, outputs: Any, rows: range, source: str) -> np.ndarray:
    """The quantity of one batch. `source` names what made the outputs, for messages."""
    found = quantity(_as_arrays(outputs))
    if isinstance(found, Mapping):
        raise ValueError(
            f"the quantity returned a dict of {list(found)}; it must give an array with one row a sample, so choose "
            "among the named outputs"
        )
    # A copy: a quantity that slices the outputs would otherwise keep each batch alive.
    batch = np.array(found, dtype=np.float64)
    if batch.shape[:1] != (len(rows),):
        raise ValueError(
            f"{len(rows)} samples gave a quantity of shape {batch.shape}; the sampler, the {source} and the "
            "quantity must each return one row a sample"
        )
    if not np.isfinite(batch).all():
        sample = rows[np.argwhere(~np.isfinite(batch))[0, 0]]
        raise ValueError(f"the quantity is NaN or infinite at sample {sample}; check the {source} there")
    return batch


def _as_arrays(outputs: Any) -> np.ndarray | dict[str, np.ndarray]:
    """Tensors as NumPy's arrays."""
    if isinstance(outputs, Mapping):
        return {name: np.asarray(values) for name, values in outputs.items()}
    return np.asarray(outputs)


def _batches(sampler: Sampler, samples: int, size: int, seeds: np.ndarray, jobs: int) -> Iterator[tuple[range, Any]]:
    parts = [range(start, min(start + size, samples)) for start in range(0, samples, size)]
    tasks = list(zip(parts, seeds.tolist(), strict=False))  # there may be seeds to spare
    workers = joblib.effective_n_jobs(jobs)
    # In waves: workers that ran ahead of a slow model would fill the memory.
    with joblib.Parallel(workers, batch_size=1) as parallel:
        for start in range(0, len(tasks), workers):
            wave = tasks[start : start + workers]
            batches = parallel(joblib.delayed(sampler)(len(rows), seed) for rows, seed in wave)
            yield from zip((rows for rows, _ in wave), batches, strict=True)
