"""Split-conformal bounds on the error of a prediction.

The errors of `n` held-out samples and of a new one from the same source are equally likely to come in any order.
So the new one is at most the k-th smallest of the others with probability k / (n + 1), whatever the model.

Errors are ranked relative to the size of their prediction, so that a larger field gets a larger bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem.dataset import Dataset, is_named
from fem.mesh import Mesh
from fem.output import Output
from fem.shapes import space_on

from ..surrogate.comparison import compared
from ..surrogate.surrogate import Surrogate, steps_of

if TYPE_CHECKING:
    import keras

# Added to every size, as a share of the mean size, so that a prediction near zero keeps a bound.
_FLOOR = 0.25
_SCORES_AT_ONCE = 1_000_000
_ROUNDING = 1e-9  # 0.07 * 100 is a little over 7


@dataclass(frozen=True, eq=False)
class Calibration:
    """The L2 norms of held-out samples' errors and of their predictions. A run's steps are summed inside the norm.

    Runs were compared on the first `steps[0]` of the model's `steps[1]`. Steady samples have no `steps`.
    """

    errors: np.ndarray
    sizes: np.ndarray
    steps: tuple[int, ...] = ()

    @classmethod
    def of(cls, held_out: Output, predictions: np.ndarray, times: np.ndarray | None = None) -> Self:
        """`times` are those of the model."""
        with np.errstate(all="ignore"):
            errors, sizes = (np.sqrt(each(predictions).sum(axis=1)) for each in (held_out.missed, held_out.squares))
        finite, own = np.isfinite(errors) & np.isfinite(sizes), held_out.steps
        steps = () if held_out.times is None else (own, own if times is None else len(times))
        return cls(np.where(finite, errors, np.inf), np.where(finite, sizes, 0), steps)

    def bound(self, output: Output, predictions: ArrayLike, coverage: float) -> np.ndarray:
        values = np.asarray(predictions)
        shapes: list[tuple] = [(steps, output.dim) for steps in self.steps]
        shapes = shapes or [(output.dim,)]
        axes = len(shapes[0])
        if values.ndim - axes not in (0, 1) or values.shape[-axes:] not in shapes:
            raise ValueError(
                f"Expected the model's predictions{' at its own times' * bool(self.steps)}, of shape "
                f"(samples, {', '.join(map(str, shapes[-1]))}); received {values.shape}."
            )
        squares = output.squares(values.reshape(-1, *values.shape[-axes:]))[:, : min(self.steps, default=1)]
        return self.at_sizes(np.sqrt(squares.sum(axis=1)), coverage).reshape(values.shape[:-axes])

    def at_sizes(self, sizes: np.ndarray, coverage: float) -> np.ndarray:
        """The bounds for predictions of these norms."""
        count = len(self.errors)
        rank = conformal_rank(count, coverage)
        bounds = np.full(len(sizes), np.inf)
        finite = np.flatnonzero(np.isfinite(sizes))
        for rows in np.array_split(finite, 1 + len(finite) * count // _SCORES_AT_ONCE):
            # The mean includes the new sample: all n + 1 are then treated alike, and the guarantee stays exact.
            floor = _FLOOR * (self.sizes.sum() + sizes[rows]) / (count + 1)
            floor[floor == 0] = 1
            scores = self.errors / (self.sizes + floor[:, None])
            bounds[rows] = np.partition(scores, rank - 1, axis=1)[:, rank - 1] * (sizes[rows] + floor)
        return bounds


def conformal_rank(count: int, coverage: float) -> int:
    """Which of `count` sorted scores, counting from 1, a new one stays under with probability `coverage`."""
    if not isinstance(coverage, Real) or not 0 < coverage < 1:
        raise ValueError(f"The coverage must lie between 0 and 1, such as 0.9; received {coverage!r}.")
    rank = max(1, math.ceil(coverage * (count + 1) - _ROUNDING))
    if rank > count:
        needed = math.ceil((coverage - _ROUNDING) / (1 - coverage))
        raise ValueError(
            f"A bound with coverage {coverage:g} needs at least {needed} test samples, but there are {count}. "
            f"Hold more samples out of training, or ask for a coverage of at most {1000 * count // (count + 1) / 1000}."
        )
    return rank


class ErrorBound:
    """A calibrated bound on the L2 norm of a prediction's error.

    >>> surrogate, held_out = minn.load(folder), fem.Dataset.load(folder / "test.npz")
    >>> bound = minn.ErrorBound(surrogate, held_out)
    >>> bound(surrogate.predict(held_out.inputs[:3]), coverage=0.9).shape
    (3,)

    Args:
        model: a trained Keras model, or a `Surrogate`.
        held_out: samples that neither trained the model nor chose it, its settings or its last epoch.

    `bound(predictions, coverage=0.9)` gives a number for each prediction, in the unit of `space.norm`. For a new
    sample from the same source as `held_out`, the true error is within it with probability at least `coverage`.
    A run gets one bound, with its steps summed inside the norm. Named outputs each get their own, in a dict.
    Where shapes vary, pass the predictions' `mesh` too.
    """

    def __init__(self, model: keras.Model | Surrogate, held_out: Dataset) -> None:
        if not isinstance(held_out, Dataset):
            raise TypeError(f"`held_out` must be a fem.Dataset; received {type(held_out).__name__}.")
        self._held_out, self._calibrations = held_out, calibrate(model, held_out)

    def __call__(self, predictions: Any, coverage: float = 0.9, mesh: Mesh | None = None) -> Any:
        """The bound for each row of `predictions`. It takes `coverage / (1 - coverage)` held-out samples or more."""
        return bounds(self._held_out, self._calibrations, predictions, coverage, mesh)


def calibrate(model: Any, held_out: Dataset) -> list[Calibration]:
    return [Calibration.of(*pair, steps_of(model)[0]) for pair in compared(model, held_out)]


def bounds(
    held_out: Dataset, calibrations: Sequence[Calibration], predictions: Any, coverage: float, mesh: Mesh | None
) -> Any:
    return for_each(held_out, predictions, mesh, lambda k, output, y: calibrations[k].bound(output, y, coverage))


def for_each(
    held_out: Dataset, predictions: Any, mesh: Mesh | None, measure: Callable[[int, Output, Any], np.ndarray]
) -> Any:
    """`measure` of an output's number, that output on `mesh`, and its predictions.

    An array; for named outputs a dict of those that `predictions` holds.
    """
    outputs = list(held_out.output_parts)
    if held_out.meshes is not None:
        if not isinstance(mesh, Mesh):
            raise ValueError("The shapes vary, so a bound needs the mesh of its predictions. Pass mesh=, a fem.Mesh.")
        spaces = [space_on(each.space, mesh) for each in outputs]
        outputs = [Output(y.name, s, np.zeros((0, s.dim))) if s else y for y, s in zip(outputs, spaces, strict=True)]
    pairs = {output.name: (k, output) for k, output in enumerate(outputs)}
    if not is_named(held_out):
        return measure(0, outputs[0], predictions)
    if not isinstance(predictions, Mapping) or not set(predictions) <= set(pairs):
        received = list(predictions) if isinstance(predictions, Mapping) else type(predictions).__name__
        raise ValueError(f"Expected the model's predictions, a dict with the names {list(pairs)}; received {received}.")
    return {name: measure(*pairs[name], values) for name, values in predictions.items()}
