"""A whole surrogate as a graph of operations, each from rows of values to rows of values, a row a sample.

An operation holds its `sources`, so the last one stands for the whole graph. Each checks its sizes when it is made:
graphs come from files too, and the compiled kernels check no index.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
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
    """Where a graph starts. `inputs` makes one."""

    size: int

    def __reduce__(self) -> tuple[Any, ...]:
        return inputs, (self.size,)

    @property
    def width(self) -> int:
        return self.size


@cache
def inputs(size: int) -> Input:
    """The one start of all graphs of this width, so that they can be joined."""
    return Input((), size)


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
class Clip(Operation):
    """`min(max(x, low), high)`. A bound may be infinite."""

    low: Any
    high: Any

    def _fits(self) -> bool:
        return _spans(self.width, self.low, self.high)


@dataclass(frozen=True, eq=False)
class Exponential(Operation):
    """`sign * exp(x)`."""

    sign: float


@dataclass(frozen=True, eq=False)
class Product(Operation):
    """The first source times the one number that the second gives."""

    def _fits(self) -> bool:
        return len(self.sources) == 2 and self.sources[1].width == 1


@dataclass(frozen=True, eq=False)
class Concatenate(Operation):
    """The sources' rows end to end."""

    @property
    def width(self) -> int:
        return sum(source.width for source in self.sources)

    def _fits(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Affine(Operation):
    """`(x - centre) @ matrix + offset`, with a dense or a sparse matrix, on each of so many `steps` of a row."""

    matrix: Any
    offset: Any = 0.0
    centre: Any = 0.0
    steps: int = 1

    @property
    def width(self) -> int:
        return self.steps * self.matrix.shape[1]

    @property
    def sparse(self) -> bool:
        return sparse.issparse(self.matrix)

    def _fits(self) -> bool:
        before, after = self.matrix.shape
        fits = self.sources[0].width == self.steps * before
        return fits and _spans(before, self.centre) and _spans(after, self.offset)


@dataclass(frozen=True, eq=False)
class MeshInformed(Operation):
    """`x @ matrix + offset`, where the sparse matrix joins only nearby nodes. Each column has its coordinates."""

    matrix: sparse.csc_array
    offset: np.ndarray
    input_nodes: np.ndarray
    output_nodes: np.ndarray

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def _fits(self) -> bool:
        has_nodes = self.matrix.shape == (len(self.input_nodes), len(self.output_nodes))
        return has_nodes and self.sources[0].width == self.matrix.shape[0] and _spans(self.width, self.offset)


@dataclass(frozen=True, eq=False)
class PiecewiseLinear(Operation):
    """The same curve of each value: see `numerics.curve`."""

    knots: np.ndarray
    values: np.ndarray

    def _fits(self) -> bool:
        return len(self.knots) > 1 and self.values.shape == self.knots.shape and bool(np.all(np.diff(self.knots) > 0))


@dataclass(frozen=True, eq=False)
class KernelSum(Operation):
    """The prediction of a kernel regression: see `numerics.kernel`."""

    correlation: str
    fitted: dict[str, np.ndarray]

    @property
    def width(self) -> int:
        return len(self.fitted["offset"])

    def _fits(self) -> bool:
        before = self.sources[0].width
        count = len(self.fitted["centres"])
        shapes = {
            "rates": (before,),
            "centres": (count, before),
            "factors": (before, count),
            "amounts": (count, self.width),
            "slopes": (before, self.width),
            "offset": (self.width,),
        }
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
        levels = len(self.levels.sizes) if self.levels else 0
        if depth != levels or self.sources[0].width != self.nodes * self.network.channels:
            return False
        return {name: array.shape for name, array in self.weights.items()} == self.network.shapes(self.levels)


@dataclass(frozen=True, eq=False)
class Unrolled(Operation):
    """The states after each of `count` steps: `state += step([constants, state, loads of that step])`.

    The sources are the constants, the first state, and the loads of all steps. `step` is a graph of its own.
    """

    step: Operation
    count: int

    @property
    def width(self) -> int:
        return self.count * self.step.width

    def _fits(self) -> bool:
        constants, state, loads = (source.width for source in self.sources)
        return state == self.step.width and loads == self.count * (in_order(self.step)[0].width - constants - state)


@dataclass(frozen=True, eq=False)
class Result(Operation):
    """An output of the model, which may have a `name`. A row may hold a step for each of some `times`.

    Training saw those up to `span`.
    """

    name: str | None = None
    times: np.ndarray | None = None
    span: float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.width,) if self.times is None else (len(self.times), self.width // len(self.times))

    def _fits(self) -> bool:
        return self.times is None or (self.width % len(self.times) == 0 and bool(np.all(np.diff(self.times) > 0)))


def constant(source: Operation, row: np.ndarray) -> Affine:
    """The same `row` for every sample of `source`."""
    return Affine((Affine((source,), np.zeros((source.width, 1)), 1.0),), row[None])


def columns(source: Operation, which: np.ndarray, factor: Any = 1.0, offset: Any = 0.0, steps: int = 1) -> Affine:
    """`x[which] * factor + offset`, of each of so many `steps`."""
    count = len(which)
    factors = np.full(count, factor, np.float32)
    matrix = sparse.csc_array((factors, which, np.arange(count + 1)), (source.width // steps, count))
    return Affine((source,), matrix, offset, steps=steps)


def joined(*sources: Operation) -> Operation:
    """The sources' rows end to end, with no operation for a lone one."""
    return Concatenate(sources) if len(sources) > 1 else sources[0]


def weighted_sum(terms: Mapping[Operation, float], factor: float = 1.0, offset: Any = 0.0) -> Sum:
    """`factor * sum(weight * term) + offset`."""
    return Sum(tuple(terms), factor * np.array([*terms.values()]), offset)


def restarted(ends: Sequence[Operation], start: Operation) -> tuple[Operation, ...]:
    """The same operations, from `start` in place of their input."""
    last = Concatenate(tuple(ends))
    operations = in_order(last)
    if operations[0] is start:
        return last.sources
    new: dict[Operation, Operation] = {}
    for old in operations:
        new[old] = replace(old, sources=tuple(new[source] for source in old.sources)) if old.sources else start
    return new[last].sources


def results_of(last: Operation) -> list[Result]:
    """A graph ends in a `Result`, in a `Concatenate` of named ones, or else in its one steady output."""
    ends = last.sources if isinstance(last, Concatenate) else (last,)
    return [end for end in ends if isinstance(end, Result)] or [Result((last,))]


def networks_of(last: Operation) -> list[Apply]:
    """All networks of a graph, those within the steps of a run too."""
    inner = [each for outer in in_order(last) if isinstance(outer, Unrolled) for each in networks_of(outer.step)]
    return inner + [each for each in in_order(last) if isinstance(each, Apply)]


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
