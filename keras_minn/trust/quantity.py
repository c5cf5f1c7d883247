"""A number that follows from one output, such as a field's peak, and its errors on the held-out runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engines import Compared
from .margin import Margin

_VALUES_AT_ONCE = 2**20  # of the held-out runs, so that little memory is needed beside them


@dataclass(frozen=True, eq=False)
class Quantity:
    """A number for each sample, which follows from one output.

    Attributes:
        output: the name of that output. It may be None if there is only one.
        function: takes some samples' values as `(samples, steps, dim)` and the space that they lie in, and gives
            `(samples,)`. A steady output has one step, and plain numbers have None for a space.
    """

    output: str | None
    function: Callable[[np.ndarray, Any], np.ndarray]

    def of(self, values: np.ndarray, space: Any) -> np.ndarray:
        """The function of these samples, which have an axis of steps only if they are in time."""
        runs = values.reshape(len(values), -1, values.shape[-1])
        found = np.asarray(self.function(runs, space), np.float64)
        if found.shape != (len(runs),):
            raise ValueError(
                f"A quantity's function must give one number for each sample, so shape ({len(runs)},); it gave "
                f"{found.shape}."
            )
        return found


class Interval(NamedTuple):
    """For each sample a predicted `value`, and the `low` and `high` ends between which the true one lies."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Outcomes(NamedTuple):
    """A quantity in each held-out run: as it truly was, and as it was predicted."""

    truth: np.ndarray
    predicted: np.ndarray

    def margin(self, doubts: np.ndarray) -> Margin:
        """That of new predictions of the quantity, if these runs had such `doubts`."""
        return Margin.of(np.abs(self.truth - self.predicted), np.abs(self.predicted), doubts)


def peak(values: np.ndarray, space: Any) -> np.ndarray:
    """The largest magnitude of a field, over its nodes and steps. That of several components is their length."""
    components = getattr(space, "components", 1)  # a NodeSet has none
    vectors = values.reshape(len(values), -1, components)
    return np.sqrt(np.einsum("snc,snc->sn", vectors, vectors, dtype=np.float64).max(axis=1))


def outcomes_of(quantity: Quantity, pair: Compared, steps: int | None = None) -> Outcomes:
    """The quantity in each of these runs. One with fewer than so many `steps` repeats its last."""
    truth, predictions = pair
    steps = steps or truth.steps
    size = 1 if truth.meshes is not None else max(1, _VALUES_AT_ONCE // (steps * truth.dim))
    last_steps = truth.known.sum(axis=1) - 1

    def whole_run(values: np.ndarray, k: int) -> np.ndarray:
        return values[k].reshape(truth.steps, -1)[np.arange(steps).clip(max=last_steps[k])]

    def measured(values: np.ndarray) -> np.ndarray:
        found = []
        for start in range(0, len(truth), size):
            runs = [whole_run(values, k) for k in range(start, min(start + size, len(truth)))]
            found.append(quantity.of(np.stack(runs), truth.space_of(start)))
        return np.concatenate(found)

    return Outcomes(measured(truth.values), measured(predictions))
