"""Find the kernel with the least leave-one-out error, which has a closed form and so has its gradient."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize

from keras_minn.numerics.kernel import CORRELATIONS, Kernel, correlation_slope

_START_RATES = (-2.0, -0.5, 1.0, 2.5)  # logarithms, for inputs of spread one
_START_NUGGETS = (-25.0, -8.0)  # logarithms: for exact data, and for noisy or rough data
_LEAST_NUGGET = np.log(1e-14)  # near the rounding of a matrix of ones in float64
_EVALUATIONS = 60  # of one descent; more gain under a percent
# Each setting's squared distance from its start adds this, over the number of samples, to the error's logarithm.
# Without it, a length scale for each of many inputs fits the noise of the leave-one-out error itself.
_PRIOR = 0.25


@dataclass(frozen=True, eq=False)
class Form:
    """Which correlation, and whether it is multiplied by a linear kernel."""

    name: str
    product: bool


@dataclass(frozen=True, eq=False)
class Search:
    """The mean over the samples `(x, y)` of the left-out residual's length over `norms`.

    Settings are logarithms: those of the rates; those of the factors; the linear term's; the nugget's. `sharing`
    has a row for each input, and turns settings into the logarithms of its rate or factor. Its first column is ones.
    """

    x: np.ndarray
    y: np.ndarray
    norms: np.ndarray
    sharing: np.ndarray

    def kernel(self, form: Form, settings: np.ndarray) -> Kernel:
        rates, factors = np.exp(settings[:-2].reshape(2, -1) @ self.sharing.T)
        return Kernel(form.name, rates, form.product * factors**2, *np.exp(settings[-2:]))

    def error(self, form: Form, settings: np.ndarray) -> tuple[float, np.ndarray]:
        """Its logarithm, and the gradient of that."""
        kernel, x = self.kernel(form, settings), self.x
        squares, correlations, factor, trend = kernel.terms(x)
        root = kernel.inverse_root(correlations * factor + trend + 1)
        inverse, amounts = root.T @ root, root.T @ (root @ self.y)
        diagonal, lengths = np.diag(inverse), np.einsum("ij,ij->i", amounts, amounts).clip(1e-300)
        errors = np.sqrt(lengths) / diagonal / self.norms
        shares = errors / errors.sum()
        by_matrix = (inverse * (shares / diagonal)) @ inverse - (inverse * (shares / lengths)) @ amounts @ amounts.T
        by_matrix = (by_matrix + by_matrix.T) / 2
        by_squares, scaled = by_matrix * factor * correlation_slope(form.name, squares), x * kernel.rates
        by_rates = 4 * (by_squares.sum(axis=1) @ scaled**2 - np.einsum("id,id->d", scaled, by_squares @ scaled))
        by_factors = 2 * kernel.factors * np.einsum("id,id->d", x, (by_matrix * correlations) @ x)
        scalars = np.sum(by_matrix * trend), kernel.nugget * np.trace(by_matrix)
        return float(np.log(errors.mean())), np.r_[by_rates @ self.sharing, by_factors @ self.sharing, scalars]

    def best(self, late: Callable[[], bool], forms: int | None = None) -> tuple[float, Form, np.ndarray]:
        """The lowest objective, with its form and settings, from the best so many `forms` until it is `late`."""
        found: list[tuple[float, Form, np.ndarray]] = []
        for form, start in self._starts()[:forms]:
            if found and late():
                break
            value, settings = self.descend(form, start, late)
            found.append((value, form, settings))
        return min(found, key=lambda each: each[0])

    def _starts(self) -> list[tuple[Form, np.ndarray]]:
        """For each form the best settings of a coarse grid, the best form first."""
        found = []
        for form in (Form(*each) for each in product(CORRELATIONS, (False, True))):
            grid = np.zeros((len(_START_RATES) * len(_START_NUGGETS), 2 * self.sharing.shape[1] + 2))
            grid[:, [0, -1]], grid[:, -2] = list(product(_START_RATES, _START_NUGGETS)), -2.0
            errors = [self._error_alone(form, settings) for settings in grid]
            found.append((min(errors), form, grid[np.argmin(errors)]))
        return [(form, settings) for _, form, settings in sorted(found, key=lambda each: each[0])]

    def descend(self, form: Form, start: np.ndarray, late: Callable[[], bool]) -> tuple[float, np.ndarray]:
        """The lowest objective that L-BFGS finds from `start` until it is `late`, and its settings."""
        best = np.inf, start
        own = np.r_[np.tile(np.arange(self.sharing.shape[1]) > 0, 2), 0, 0] * _PRIOR / len(self.x)

        def objective(settings: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            if best[0] < np.inf and late():
                raise TimeoutError
            value, gradient = self.error(form, settings)
            value += float(own @ settings**2)
            if value < best[0]:
                best = value, settings.copy()
            return value, gradient + 2 * own * settings

        bounds = [(-6, 6)] * (len(start) - 2) + [(-20, 3), (_LEAST_NUGGET, 2)]
        options = {"maxfun": _EVALUATIONS, "ftol": 1e-5}
        with suppress(TimeoutError, np.linalg.LinAlgError):
            minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best

    def _error_alone(self, form: Form, settings: np.ndarray) -> float:
        residuals = self.kernel(form, settings).fit(self.x, self.y)[1]
        return float(np.mean(np.linalg.norm(residuals, axis=1) / self.norms))
