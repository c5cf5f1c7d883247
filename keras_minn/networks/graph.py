"""A whole surrogate as a graph of operations, each from rows of values to rows of values, a row a sample.

An operation holds its `sources`, so the last one stands for the whole graph. Each checks its sizes when it is made:
graphs come from files too, and the compiled kernels check no index.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from keras_minn.domain.levels import Levels
from keras_minn.networks.network import Network, UNet, Weights


@dataclass(frozen=True, eq=False)
class Operation:
    sources: tuple["Operation", ...]

    @property
    def width(self) -> int:
        """The number of values in a row of its result."""
        return self.sources[0].width

    def __post_init__(self) -> None:
        if not self._fits():
            raise ValueError(f"the sizes in its {type(self).__name__} operation do not fit together.")

    def _fits(self) -> bool:
        return all(source.width == self.width for source in self.sources)


def _spans(width: int, *values: Any) -> bool:
    """Whether each is one number, or one for each of `width` columns."""
    return all(np.shape(each) in ((), (width,)) for each in values)


@dataclass(frozen=True, eq=False)
class Input(Operation):
    size: int

    @property
    def width(self) -> int:
        return self.size


@dataclass(frozen=True, eq=False)
class Logarithm(Operation):
    """`log(max(x, floor))` in each column whose floor is positive."""

    floors: np.ndarray

    def _fits(self) -> bool:
        return _spans(self.width, self.floors)


@dataclass(frozen=True, eq=False)
class Normalize(Operation):
    """`(x - mean) / scale`."""

    mean: np.ndarray
    scale: np.ndarray

    def _fits(self) -> bool:
        return _spans(self.width, self.mean, self.scale)


@dataclass(frozen=True, eq=False)
class Sum(Operation):
    """`sum(weights[k] * sources[k]) + offset`, with positive weights."""

    weights: np.ndarray
    offset: Any = 0.0

    def _fits(self) -> bool:
        return super()._fits() and len(self.weights) == len(self.sources) and _spans(self.width, self.offset)


@dataclass(frozen=True, eq=False)
class Fix(Operation):
    """Replace the columns `dofs` by `values`."""

    dofs: np.ndarray
    values: np.ndarray

    def _fits(self) -> bool:
        return _spans(len(self.dofs), self.values) and bool(np.all((self.dofs >= 0) & (self.dofs < self.width)))


@dataclass(frozen=True, eq=False)
class Concatenate(Operation):
    @property
    def width(self) -> int:
        return sum(source.width for source in self.sources)

    def _fits(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Affine(Operation):
    """`(x - centre) @ matrix + offset`, with a dense or a sparse matrix."""

    matrix: Any
    offset: Any = 0.0
    centre: Any = 0.0

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    @property
    def sparse(self) -> bool:
        return sparse.issparse(self.matrix)

    def _fits(self) -> bool:
        before = self.sources[0].width
        return before == self.matrix.shape[0] and _spans(before, self.centre) and _spans(self.width, self.offset)


@dataclass(frozen=True, eq=False)
class KernelSum(Operation):
    """The prediction of a kernel regression: see `numerics.kernel`."""

    correlation: str
    fitted: dict[str, np.ndarray]

    @property
    def width(self) -> int:
        return len(self.fitted["offset"])

    def _fits(self) -> bool:
        before, count = self.sources[0].width, len(self.fitted["centres"])
        shapes = {"rates": (before,), "centres": (count, before), "factors": (before, count), "offset": (self.width,)}
        shapes |= {"amounts": (count, self.width), "slopes": (before, self.width)}
        return all(array.shape == shapes[name] for name, array in self.fitted.items())


@dataclass(frozen=True, eq=False)
class Apply(Operation):
    """A network with its weights, on the `levels` of a mesh or on none. A row holds the channels, node after node."""

    network: Network
    weights: Weights
    levels: Levels | None = None

    @property
    def nodes(self) -> int:
        return self.levels.sizes[0] if self.levels else 1

    @property
    def width(self) -> int:
        return self.nodes * self.network.filters

    def _fits(self) -> bool:
        depth = len(self.network.widths) if isinstance(self.network, UNet) else 0
        return (
            depth == (len(self.levels.sizes) if self.levels else 0)
            and self.sources[0].width == self.nodes * self.network.channels
            and {name: array.shape for name, array in self.weights.items()} == self.network.shapes(self.levels)
        )


def in_order(last: Operation) -> list[Operation]:
    """Each operation of a graph once, after its sources."""
    found: dict[Operation, None] = {}

    def visit(operation: Operation) -> None:
        if operation not in found:
            for source in operation.sources:
                visit(source)
            found[operation] = None

    visit(last)
    return list(found)
