"""Find the kernel with the least leave-one-out error, which has a closed form and so has its gradient."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from keras_minn.numerics.kernel import CORRELATIONS, Kernel, correlation_slope

_START_RATES = (-2.0, -0.5, 1.0, 2.5)  # logarithms, for inputs of spread one
_START_NUGGETS = (-25.0, -8.0)  # logarithms: for exact data, and for noisy or rough data
_START_LINEAR = -2.0  # the logarithm of the linear term's weight
# Bounds of the settings, which are logarithms too.
_RATE_BOUNDS = (-6, 6)  # for the factors as well
_LINEAR_BOUNDS = (-20, 3)
_NUGGET_BOUNDS = (np.log(1e-14), 2)  # the least is near the rounding of a matrix of ones in float64
_LEAST_GAIN = 1e-5  # a descent ends when a step lowers the objective by less than this share
_TINY = 1e-300  # keeps a residual of zero from being a divisor
_EVALUATIONS = 60  # of one descent; more gain under a percent
_QUICK_EVALUATIONS = 25
_QUICK_CORRELATIONS = "matern 5/2", "squared exponential"
# Each setting's squared distance from its start adds this, over the number of samples, to the error's logarithm.
# Without it, a length scale for each of many inputs fits the noise of the leave-one-out error itself.
_PRIOR = 0.25


@dataclass(frozen=True, eq=False)
class Form:
    """Which correlation, and whether it is multiplied by a linear kernel."""

    name: str
    product: bool


class Found(NamedTuple):
    """Some settings of a form, and the objective there."""

    value: float
    form: Form
    settings: np.ndarray


@dataclass(frozen=True, eq=False)
class Search:
    """The search for a kernel on samples `(x, y)`. The error is the mean length of a left-out residual over `norms`.

    Settings are logarithms: those of the rates; those of the factors; the linear term's; the nugget's. `sharing`
    has a row for each input, and turns settings into the logarithms of its rate or factor. Its first column is ones.
    No input's rate exceeds its entry of `most_rates`.
    """

    x: np.ndarray
    y: np.ndarray
    norms: np.ndarray
    sharing: np.ndarray
    most_rates: np.ndarray | float = np.inf

    def kernel(self, form: Form, settings: np.ndarray) -> Kernel:
        """Return the kernel that has these settings."""
        rates, roots = np.exp(settings[:-2].reshape(2, -1) @ self.sharing.T)
        factors = roots**2 if form.product else np.zeros_like(roots)
        linear, nugget = np.exp(settings[-2:])
        return Kernel(form.name, np.minimum(rates, self.most_rates), factors, linear, nugget)

    def error(self, form: Form, settings: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the logarithm of the error, and the gradient of that by the settings."""
        kernel = self.kernel(form, settings)
        terms = kernel.terms(self.x)
        error, by_matrix = self._error_by_matrix(kernel.inverse_root(terms.matrix()))

        by_squares = by_matrix * terms.factor * correlation_slope(form.name, terms.squares)
        scaled = self.x * kernel.rates
        own_terms = by_squares.sum(axis=1) @ scaled**2
        cross_terms = np.einsum("id,id->d", scaled, by_squares @ scaled)
        by_rates = np.where(kernel.rates < self.most_rates, 4 * (own_terms - cross_terms), 0)
        by_factors = 2 * kernel.factors * np.einsum("id,id->d", self.x, (by_matrix * terms.correlations) @ self.x)
        by_linear = np.sum(by_matrix * terms.trend)
        by_nugget = kernel.nugget * np.trace(by_matrix)
        return error, np.r_[by_rates @ self.sharing, by_factors @ self.sharing, by_linear, by_nugget]

    def _error_by_matrix(self, root: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the error's logarithm and its gradient by the kernel matrix, from that matrix's `inverse_root`."""
        inverse = root.T @ root
        amounts = root.T @ (root @ self.y)
        diagonal = np.diag(inverse)
        squared_amounts = np.einsum("ij,ij->i", amounts, amounts).clip(_TINY)
        errors = np.sqrt(squared_amounts) / diagonal / self.norms
        shares = errors / errors.sum()
        through_diagonal = (inverse * (shares / diagonal)) @ inverse
        through_amounts = (inverse * (shares / squared_amounts)) @ amounts @ amounts.T
        gradient = through_diagonal - through_amounts
        return float(np.log(errors.mean())), (gradient + gradient.T) / 2

    def best(self, late: Callable[[], bool], forms: int | None = None) -> Found:
        """Descend from the starts of the best so many `forms` until it is `late`, and return the lowest end."""
        found: list[Found] = []
        for start in self._starts()[:forms]:
            if found and late():
                break
            value, settings = self.descend(start.form, start.settings, late)
            found.append(Found(value, start.form, settings))
        return min(found, key=lambda each: each.value)

    def quick(self) -> Found:
        """Return the end of two short descents. It tells how well a kernel can do, at a tenth of the cost of `best`."""
        found = []
        for start in self._starts(_QUICK_CORRELATIONS)[:2]:
            value, settings = self.descend(start.form, start.settings, lambda: False, _QUICK_EVALUATIONS)
            found.append(Found(value, start.form, settings))
        return min(found, key=lambda each: each.value)

    def _starts(self, correlations: Sequence[str] = CORRELATIONS) -> list[Found]:
        """Return for each form the best settings of a coarse grid, the best form first."""
        grid = [self._start(rate, nugget) for rate, nugget in product(_START_RATES, _START_NUGGETS)]
        found = []
        for name, with_product in product(correlations, (False, True)):
            form = Form(name, with_product)
            errors = [self._error_alone(form, settings) for settings in grid]
            found.append(Found(min(errors), form, grid[np.argmin(errors)].copy()))
        return sorted(found, key=lambda each: each.value)

    def _start(self, rate: float, nugget: float) -> np.ndarray:
        """Return the settings in which all inputs share one rate, and have factors of one."""
        settings = np.zeros(2 * self.sharing.shape[1] + 2)
        settings[0] = rate
        settings[-2:] = _START_LINEAR, nugget
        return settings

    def descend(
        self, form: Form, start: np.ndarray, late: Callable[[], bool], evaluations: int = _EVALUATIONS
    ) -> tuple[float, np.ndarray]:
        """Return the lowest objective that L-BFGS finds from `start` until it is `late`, and its settings."""
        best = np.inf, start
        # The prior holds only the settings by which inputs differ from one another.
        differs = np.arange(self.sharing.shape[1]) > 0
        prior = np.r_[differs, differs, 0, 0] * _PRIOR / len(self.x)

        def objective(settings: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            if best[0] < np.inf and late():
                raise TimeoutError
            value, gradient = self.error(form, settings)
            value += float(prior @ settings**2)
            if value < best[0]:
                best = value, settings.copy()
            return value, gradient + 2 * prior * settings

        bounds = [_RATE_BOUNDS] * (len(start) - 2) + [_LINEAR_BOUNDS, _NUGGET_BOUNDS]
        options = {"maxfun": evaluations, "ftol": _LEAST_GAIN}
        with suppress(TimeoutError, np.linalg.LinAlgError):
            minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best

    def objective(self, found: Found) -> float:
        """Return the error on these samples of settings that may have been found on others."""
        return self._error_alone(found.form, found.settings)

    def _error_alone(self, form: Form, settings: np.ndarray) -> float:
        residuals = self.kernel(form, settings).fit(self.x, self.y)[1]
        return float(np.mean(np.linalg.norm(residuals, axis=1) / self.norms))
