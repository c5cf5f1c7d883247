"""A continuous function of one number that is straight between its knots, and beyond the first and the last."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_QUANTILES = (0.001, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999)
_CLOSEST_KNOTS = 1e-3  # of the values' deviation; nearer ones would give slopes that magnify rounding


@dataclass(frozen=True, eq=False)
class Curve:
    """It takes the `values` at two or more rising `knots`.

    >>> Curve(np.array([0.0, 1, 2]), np.array([0.0, 1, 4]))(np.array([-1, 0.5, 3]))
    array([-1. ,  0.5,  7. ])
    """

    knots: np.ndarray
    values: np.ndarray

    @classmethod
    def identity(cls, data: np.ndarray) -> Self:
        """The curve that changes nothing, with its knots spread over the data."""
        quantiles = np.quantile(data, _QUANTILES, method="nearest").astype(np.float64)
        knots = quantiles[np.diff(quantiles, prepend=-np.inf) > _CLOSEST_KNOTS * data.std()]
        if len(knots) < 2:
            knots = np.array([0.0, 1.0])
        return cls(knots, knots)

    @property
    def is_identity(self) -> bool:
        return np.array_equal(self.knots, self.values)

    @property
    def slopes(self) -> np.ndarray:
        """The slope of each piece."""
        return np.diff(self.values) / np.diff(self.knots)

    def slope_at(self, x: np.ndarray) -> np.ndarray:
        return self.slopes[np.searchsorted(self.knots[1:-1], x)]

    def inverse(self) -> "Curve":
        """The inverse of a curve that rises."""
        return Curve(self.values, self.knots)

    def terms(self) -> tuple[float, float, list[tuple[float, float]]]:
        """The curve as `offset + slope * x + sum(bend * max(x, knot))`, with the pairs of a knot and its bend."""
        slopes = self.slopes
        inner = self.knots[1:-1]
        bends = np.diff(slopes)
        offset = self.values[0] - slopes[0] * self.knots[0] - bends @ inner
        return float(offset), float(slopes[0]), list(zip(inner.tolist(), bends.tolist(), strict=True))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.is_identity:
            return x
        offset, slope, bends = self.terms()
        y = slope * x + offset
        term = np.empty_like(y)
        for knot, bend in bends:
            np.maximum(x, knot, out=term)
            term *= bend
            y += term
        return y

    def variations(self) -> list["Curve"]:
        """Curves that can be added to bend this one. Two knots stay, so that no sum only shifts or stretches it."""
        count = len(self.knots)
        if count < 4:
            return []
        pinned = (1, count - 2)
        return [Curve(self.knots, unit) for k, unit in enumerate(np.eye(count)) if k not in pinned]

    def varied(self, amounts: np.ndarray) -> "Curve":
        """This curve plus so much of each of its `variations`."""
        changes = [amount * each.values for amount, each in zip(amounts, self.variations(), strict=True)]
        return Curve(self.knots, self.values + sum(changes))
