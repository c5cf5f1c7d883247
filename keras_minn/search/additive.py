"""The family for a one-at-a-time design: a sum of smooth functions of one parameter each.

Such a design shows nothing else. A kernel of all parameters fits its lines just as well, and invents the rest.
"""

from itertools import product
from typing import Any

import numpy as np

from keras_minn.networks.graph import KernelSum, Operation, Sum
from keras_minn.numerics.kernel import Kernel, correlation
from keras_minn.search.candidate import Base, Design, Limits, Phase
from keras_minn.search.machine import Clock, Machine
from keras_minn.search.regression import Regression, largest_gaps
from keras_minn.search.training_set import TrainingSet

_CORRELATIONS = "matern 3/2", "matern 5/2", "matern 9/2", "squared exponential"
_RATES = 0.5, 1.0, 2.0, 4.0, 8.0, 16.0  # over a parameter's range
_NUGGETS = 1e-10, 1e-6, 1e-3


class Additive(Regression):
    """Kernel regression whose kernel is a sum of one correlation for each parameter."""

    @classmethod
    def choose_design(cls, samples: TrainingSet, limits: Limits, machine: Machine, base: Base | None = None) -> Design:
        return {"parameters": limits.design.width}

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        truth = self.samples.basis.coefficients

        def error(settings: tuple[str, float, float]) -> float:
            return float(np.mean(np.linalg.norm(self._fit(*settings)[1], axis=1) / self.samples.norms))

        tuned = self.design.get("tuned") or min(product(_CORRELATIONS, _RATES, _NUGGETS), key=error)
        amounts, residuals = self._fit(*tuned)
        self._finish(truth - residuals, {"amounts": amounts, "tuned": list(tuned)})

    @property
    def _parameters(self) -> np.ndarray:
        return self.z[:, : self.design["parameters"]]

    def _rates(self, rate: float) -> np.ndarray:
        """No parameter's function may change much within a gap between its runs."""
        ranges = np.ptp(self._parameters, axis=0)
        limited = np.minimum(rate, ranges / largest_gaps(self._parameters))
        return limited / np.where(ranges > 0, ranges, 1)

    def _matrices(self, name: str, rate: float) -> list[np.ndarray]:
        """Each parameter's correlations between all samples."""
        scaled = self._parameters * self._rates(rate)
        return [correlation(name, np.subtract.outer(column, column) ** 2) for column in scaled.T]

    def _fit(self, name: str, rate: float, nugget: float) -> tuple[np.ndarray, np.ndarray]:
        """The amounts of the samples, and each one's residual under the fit to all the others."""
        solver = Kernel(name, np.zeros(0), np.zeros(0), 0.0, nugget)
        root = solver.inverse_root(np.sum(self._matrices(name, rate), axis=0) + 1)
        amounts = root.T @ (root @ self.samples.basis.coefficients)
        return amounts, amounts / np.einsum("ij,ij->j", root, root)[:, None]

    def _coefficients(self) -> Operation:
        name, rate, _ = self.state.best["tuned"]
        amounts = self.state.best["amounts"]
        means = [matrix.mean(axis=0) @ amounts for matrix in self._matrices(name, rate)]
        terms = []
        for column, (own_rate, mean) in enumerate(zip(self._rates(rate), means, strict=True)):
            # The terms nearly cancel, so each is centred while it is still in double precision.
            fitted: dict[str, Any] = {
                "rates": np.array([own_rate]),
                "centres": own_rate * self.z[:, [column]],
                "amounts": amounts,
                "slopes": np.zeros((1, amounts.shape[1])),
                "offset": -mean,
            }
            terms.append(KernelSum((self.reduction.describe(self.columns[[column]]),), name, fitted))
        return Sum(tuple(terms), np.ones(len(terms)), amounts.sum(axis=0) + np.sum(means, axis=0))
