"""How much more or less than usual a prediction is to be doubted, by where its inputs lie among the runs.

A Gaussian process is fitted to one output of the runs, so that it learns which inputs matter. Its standard deviation
vanishes at the runs, and grows between them and beyond. The doubt is that deviation over its usual value at a run
that is held out, which is taken without that run. A model that misses its own training runs keeps more of the doubt
everywhere.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from fem.output import Output

from ..numerics.kernel import Kernel, correlation
from ..numerics.kernel_search import Form, Search
from ..numerics.spacing import is_logarithmic
from .coordinates import EVEN_SPREAD
from .novelty import spread_evenly

_FORM = Form("matern 5/2", product=False)
_MOST_RUNS = 400  # that the process knows
_MOST_TUNED = 80  # runs, on which its settings are found
_VALUES = 64  # of each of their outputs
_START = -0.5, -2.0, -12.0  # the logarithms of the rates, the linear term and the nugget
_LEAST_RATE = 0.05  # an input that seems not to matter may do so where no run has been
_NUGGET = 1e-10  # below this the variance is rounding
_KEPT = np.linspace(0.2, 0.9, 15)  # of the usual doubt, at a training run
_JUDGED_AT = 0.9  # the coverage at which that share is chosen
_ROWS_AT_ONCE = 2000


class Errors(NamedTuple):
    """A model's relative errors on some of the runs that it has `fitted`, and on each of those `held_out`."""

    fitted: np.ndarray
    held_out: np.ndarray


@dataclass(frozen=True, eq=False)
class Doubt:
    """The doubt of one output.

    Attributes:
        runs: the points of the runs that the process knows, over `EVEN_SPREAD`.
        rates, linear: the settings of its `Kernel`.
        usual: the median of its standard deviations at the held-out runs.
        kept: the doubt at a training run.
        held_out: the doubt of each held-out run.
    """

    runs: np.ndarray
    rates: np.ndarray
    linear: float
    usual: float
    kept: float
    held_out: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, axes: np.ndarray, output: Output, same_cells: bool) -> Self:
        """The process of the training runs, which lie at `points`. It has yet to be `calibrated`."""
        _, distinct = np.unique(points, axis=0, return_index=True)
        distinct = np.random.default_rng(0).permutation(distinct)
        x = points / EVEN_SPREAD
        tuned = distinct[:_MOST_TUNED]
        kernel = _tuned(x[tuned], axes, _likeness(output, tuned, same_cells))
        rates = kernel.rates.clip(_LEAST_RATE)
        return cls(x[distinct[:_MOST_RUNS]], rates, kernel.linear, 1.0, 0.0, np.zeros(0))

    def calibrated(self, points: np.ndarray, folds: np.ndarray | None, errors: Errors) -> Self:
        """The same, with the doubts of the held-out runs at `points`.

        Args:
            folds: a label for each, or None if each is a fold. A run is doubted as if its fold were not known.
        """
        deviations = self._deviations(points)
        self._hide(deviations, points, np.arange(len(points)) if folds is None else folds)
        # The least doubt is kept with which a bound holds at the training runs too.
        needed = np.quantile(errors.fitted, _JUDGED_AT, method="higher")
        for kept in _KEPT:
            scaled = replace(self, usual=float(np.median(deviations)), kept=float(kept))
            scores = errors.held_out / scaled._from_deviations(deviations)
            if kept * np.quantile(scores, _JUDGED_AT, method="lower") >= needed:
                break
        return replace(scaled, held_out=scaled._from_deviations(deviations))

    def at(self, points: np.ndarray) -> np.ndarray:
        """The doubt at each of these points: about one between the runs, less near them, and more far away."""
        return self._from_deviations(self._deviations(points))

    def _from_deviations(self, deviations: np.ndarray) -> np.ndarray:
        return np.sqrt(self.kept**2 + (1 - self.kept**2) * (deviations / self.usual) ** 2)

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        kernel = Kernel(_FORM.name, self.rates, np.zeros(len(self.rates)), self.linear, _NUGGET)
        return kernel.inverse_root(kernel.terms(self.runs).matrix())

    def _deviations(self, points: np.ndarray) -> np.ndarray:
        variances = []
        for x in np.array_split(points / EVEN_SPREAD, 1 + len(points) // _ROWS_AT_ONCE):
            squares = cdist(x * self.rates, self.runs * self.rates, "sqeuclidean")
            with_runs = correlation(_FORM.name, squares) + self.linear * x @ self.runs.T + 1
            with_itself = 2 + self.linear * np.square(x).sum(axis=1)
            explained = np.square(with_runs @ self._inverse_root.T).sum(axis=1)
            variances.append(with_itself - explained)
        return np.sqrt(np.concatenate(variances).clip(0) + _NUGGET)

    def _hide(self, deviations: np.ndarray, points: np.ndarray, folds: np.ndarray) -> None:
        """Where a point is one of the runs, put the deviation that it has without the runs of its fold."""
        number_of = {run.tobytes(): number for number, run in enumerate(self.runs)}
        numbers = np.array([number_of.get(x.tobytes(), -1) for x in points / EVEN_SPREAD])
        known = numbers >= 0
        for fold in np.unique(folds[known]):
            rows = np.flatnonzero(known & (folds == fold))
            hidden, places = np.unique(numbers[rows], return_inverse=True)
            # The covariance of some runs given the others is the inverse of their block of the inverse.
            inverse_factor = np.linalg.inv(np.linalg.qr(self._inverse_root[:, hidden], mode="r"))
            deviations[rows] = np.linalg.norm(inverse_factor, axis=1)[places]


def _tuned(x: np.ndarray, axes: np.ndarray, y: np.ndarray) -> Kernel:
    """The kernel with the least leave-one-out error. The coordinates of one of the `axes` share their rate."""
    sharing = np.column_stack([np.ones(len(axes)), axes[:, None] == np.unique(axes)])
    search = Search(x, y, np.ones(len(x)), sharing)
    settings = np.zeros(2 * sharing.shape[1] + 2)
    settings[[0, -2, -1]] = _START
    if x.size and y.any():
        _, settings = search.descend(_FORM, settings, lambda: False)
    return search.kernel(_FORM, settings)


def _likeness(output: Output, runs: np.ndarray, same_cells: bool) -> np.ndarray:
    """A few values of these runs, which vary between them as the whole output does. Their spread is one."""
    rows = output.rows
    if output.meshes is not None and not same_cells:
        values = np.array([np.quantile(row, np.linspace(0, 1, _VALUES)) for row in rows[runs]], np.float64)
    else:
        values = rows[:, spread_evenly(rows.shape[1], _VALUES)][runs].astype(np.float64)

    sizes = np.sqrt(np.mean(values**2, axis=1, keepdims=True))
    changes_sign = values.shape[1] == 1 and values.min() < 0 < values.max()
    if not changes_sign and is_logarithmic(sizes.min(), np.median(sizes), sizes.max()):
        values = np.hstack([values / sizes / np.sqrt(values.shape[1]), np.log(sizes)])
    values -= values.mean(axis=0)
    return values / (values.std() or 1)
