"""The margins of one quantity, for a search that asks for them at very many inputs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .bound import highest_coverage
from .margin import Margin
from .quantity import Outcomes


@dataclass(frozen=True, eq=False)
class Spread:
    """They are those of `Surrogate.interval`, but the inputs are not checked: a search's are bunched by design.

    Attributes:
        outcomes: the quantity in the held-out runs.
        doubts_at: gives the doubt of each row of inputs.
    """

    outcomes: Outcomes
    margin: Margin
    doubts_at: Callable[[np.ndarray], np.ndarray]

    def reachable(self, coverage: float) -> float:
        """That coverage, or the highest that the held-out runs allow."""
        return min(coverage, highest_coverage(len(self.outcomes.truth), decimals=2))

    def margins(self, rows: np.ndarray, values: np.ndarray, coverage: float) -> np.ndarray:
        """How far from the `values` that were predicted for these `rows` the true ones lie at most."""
        return self.margin.at(np.abs(values), self.doubts_at(rows), self.reachable(coverage))
