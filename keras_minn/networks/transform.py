"""From what a model learns of an output back to the output itself."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from keras_minn.networks import graph


class Form(StrEnum):
    """What is learnt in place of an output."""

    PLAIN = "plain"
    LOGARITHM = "logarithm"  # of each value's magnitude; all values have one sign
    SIZED = "size and pattern"  # the logarithm of each sample's norm, and the sample over its norm


@dataclass(frozen=True, eq=False)
class Transform:
    """One output's form, and the values that it can take.

    Attributes:
        sign: of the values whose logarithm is learnt.
        exponents: the least and the greatest logarithm, which keep a prediction finite however wild its inputs.
        low, high: the bounds of each component; infinite where it has none.
        fixed, fixed_values: the columns that never vary, which a form would blur, and their values.
    """

    form: str = Form.PLAIN
    sign: float = 1.0
    exponents: tuple[float, float] = (0.0, 0.0)
    low: np.ndarray = field(default_factory=lambda: np.full(1, -np.inf))
    high: np.ndarray = field(default_factory=lambda: np.full(1, np.inf))
    fixed: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    fixed_values: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def restored(self, learnt: graph.Operation, size: graph.Operation | None) -> graph.Operation:
        """The output. `size` gives the logarithm of its norm, if that is learnt apart."""
        output = learnt
        if self.form == Form.LOGARITHM:
            output = self._exponential(learnt)
        elif size is not None:
            output = graph.Product((learnt, self._exponential(size)))
        if np.isfinite([self.low, self.high]).any():
            output = graph.Clip((output,), _by_column(self.low, output.width), _by_column(self.high, output.width))
        if len(self.fixed):
            output = graph.Fix((output,), self.fixed, self.fixed_values)
        return output

    def _exponential(self, logarithm: graph.Operation) -> graph.Operation:
        return graph.Exponential((graph.Clip((logarithm,), *self.exponents),), self.sign)


def _by_column(by_component: np.ndarray, width: int) -> np.ndarray | float:
    """One number if all components have the same."""
    if (by_component == by_component[0]).all():
        return float(by_component[0])
    return np.tile(by_component, width // len(by_component))
