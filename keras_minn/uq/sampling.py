"""Monte Carlo through any model, in batches: only the quantity of interest is kept of each sample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import joblib
import numpy as np
from scipy.special import stdtrit
from tqdm import tqdm

from ..surrogate.surrogate import predict, twin_of

Sampler = Callable[[int, int], Any]


@dataclass(frozen=True, eq=False)
class Estimate:
    """Independent draws of a quantity, a row of `values` each, and what they say of its expectation."""

    values: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """The estimate of the expectation."""
        return self.values.mean(axis=0)

    @property
    def standard_error(self) -> np.ndarray:
        """The standard deviation of `mean`."""
        return self.values.std(axis=0, ddof=1) / np.sqrt(len(self.values))

    def band(self, level: float = 0.99) -> tuple[np.ndarray, np.ndarray]:
        """Student's confidence interval ``(low, high)`` for the expectation.

        It covers the sampling error alone, not the error of the model.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.99; got {level}")
        half = stdtrit(len(self.values) - 1, (1 + level) / 2) * self.standard_error
        return self.mean - half, self.mean + half


def monte_carlo(
    sampler: Sampler,
    model: Callable[[Any], Any],
    quantity: Callable[[np.ndarray], Any],
    samples: int,
    *,
    seed: int = 0,
    batch_size: int = 250,
    jobs: int = 1,
    progress: bool = True,
) -> Estimate:
    """Estimate the expectation of ``quantity(model(x))`` over random inputs ``x``.

    Args:
        sampler: ``sampler(n, seed)`` draws `n` inputs, as a problem's ``sample`` does.
        model: maps a batch of inputs to a batch of outputs: a `Surrogate`, a Keras model, or any function. A model
            from `fit_surrogate` runs in the compiled kernels.
        quantity: maps a batch of outputs to a number, or an array, for each sample.
        samples: how many inputs to draw.
        seed: with `batch_size`, fixes the draws, whatever the number of `jobs`.
        batch_size: samples in a batch. About `jobs` batches are in memory at a time.
        jobs: processes that run the sampler; -1 for one a core. The model runs in this process.
        progress: show a bar on a terminal.
    """
    for name, value, least in (("samples", samples, 2), ("batch_size", batch_size, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    values, done, model = [], 0, partial(predict, model) if twin_of(model) else model
    with tqdm(total=samples, unit="sample", leave=False, disable=None if progress else True) as bar:
        for size, inputs in _batches(sampler, samples, seed, batch_size, jobs):
            # A copy: a quantity that slices the outputs would otherwise keep each batch alive.
            batch = np.array(quantity(np.asarray(model(inputs))), dtype=np.float64)
            if batch.shape[:1] != (size,):
                raise ValueError(
                    f"{size} samples gave a quantity of shape {batch.shape}; the sampler, the model and the "
                    "quantity must each return one row a sample"
                )
            if not np.isfinite(batch).all():
                sample = done + np.argwhere(~np.isfinite(batch))[0, 0]
                raise ValueError(f"the quantity is NaN or infinite at sample {sample}; check the model there")
            values.append(batch)
            done += size
            bar.update(size)
    return Estimate(np.concatenate(values))


def _batches(sampler: Sampler, samples: int, seed: int, size: int, jobs: int) -> Iterator[tuple[int, Any]]:
    sizes = [min(size, samples - start) for start in range(0, samples, size)]
    # Distinct, so no batch repeats another, and within 32 bits, which every library takes.
    seeds = np.random.default_rng(seed).choice(2**31 - 1, len(sizes), replace=False).tolist()
    tasks = list(zip(sizes, seeds, strict=True))
    workers = joblib.effective_n_jobs(jobs)
    # In waves: workers that ran ahead of a slow model would fill the memory.
    with joblib.Parallel(workers, batch_size=1) as parallel:
        for start in range(0, len(tasks), workers):
            wave = tasks[start : start + workers]
            batches = parallel(joblib.delayed(sampler)(*task) for task in wave)
            yield from zip((n for n, _ in wave), batches, strict=True)
