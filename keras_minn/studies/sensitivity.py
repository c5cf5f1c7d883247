"""What matters: Sobol's indices, a curve for each input, and a map of where on the mesh it acts.

An input's first index is the share of a quantity's variance that it explains alone. Its total index also counts what
it does together with others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.stats import qmc

from fem import FESpace

from ..campaign.inputs import Choice, Scatter, Value
from ..engines.engine import by_name
from ..surrogate.surrogate import Surrogate
from .quantities import Measure
from .responses import Responses, rows_at_once
from .space import Parameter, Space

COVERAGE = 0.9
_REPEATS, _POINTS = 8, 512  # independent Sobol sequences, whose spread gives the sampling error
_CURVE_STOPS, _CURVE_POINTS = 15, 128
_TAIL = 0.002  # the share of a scattered input that its curve leaves out at each end
_MAP_POINTS, _MAP_POINTS_ON_SHAPES = 256, 32


@dataclass(frozen=True)
class Indices:
    """Those of one input. The intervals cover the error of sampling and that of the surrogate."""

    first: float
    total: float
    first_interval: tuple[float, float]
    total_interval: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Curve:
    """At some `values` of one input, a quantity's `mean` over the others, and the range of 80% of its values."""

    values: list[Value]
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Map:
    """For each input, the standard deviation that it causes at each node of one field."""

    field: str
    space: FESpace
    deviations: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """`indices` and `curves` are by the name of the quantity, and then by that of the input."""

    indices: dict[str, dict[str, Indices]]
    curves: dict[str, dict[str, Curve]]
    maps: list[Map]


def sensitivity(
    responses: Responses, space: Space, names: Sequence[str], fields: Sequence[Measure], rng: np.random.Generator
) -> Sensitivity:
    """That of the quantities with these `names`, with a map for each of the `fields`."""
    curves = {each.name: _curves(responses, space, each, names, rng) for each in space.varying}
    return Sensitivity(
        indices=_indices(responses, space, names, rng),
        curves={name: {key: own[name] for key, own in curves.items()} for name in names},
        maps=[_map(responses.surrogate, space, field, rng) for field in fields],
    )


def _crossed(dim: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Two independent sets of points, and then for each input the first set with that column of the second."""
    first, second = np.hsplit(qmc.Sobol(2 * dim, seed=rng).random(count), 2)
    mixed = [np.where(np.arange(dim) == column, second, first) for column in range(dim)]
    return np.stack([first, second, *mixed])


def _indices(
    responses: Responses, space: Space, names: Sequence[str], rng: np.random.Generator
) -> dict[str, dict[str, Indices]]:
    points = np.stack([_crossed(space.dim, _POINTS, rng) for _ in range(_REPEATS)])
    values = responses.values(space.rows(points.reshape(-1, space.dim)), names)
    usual = responses.predicted(space.rows(points[0, 0]), names, COVERAGE)
    indices: dict[str, dict[str, Indices]] = {}
    for name in names:
        own = values[name].reshape(points.shape[:-1])
        # Each repeat is one output to SciPy.
        sets = {"f_A": own[:, 0].copy(), "f_B": own[:, 1].copy(), "f_AB": own[:, 2:].swapaxes(0, 1).copy()}
        found = stats.sobol_indices(func=sets, n=_POINTS)
        first, total = (np.reshape(each, (_REPEATS, -1)) for each in (found.first_order, found.total_order))
        error = np.sqrt(np.mean(usual.margins[name] ** 2)) / stats.norm.ppf((1 + COVERAGE) / 2)
        turn = np.arcsin(min(1, error / own.std())) if own.std() else 0.0
        indices[name] = {}
        for column, each in enumerate(space.varying):
            own_first, own_total = np.clip([first[:, column].mean(), total[:, column].mean()], 0, 1).tolist()
            intervals = _interval(first[:, column], turn), _interval(total[:, column], turn)
            indices[name][each.name] = Indices(own_first, own_total, *intervals)
    return indices


def _interval(repeats: np.ndarray, turn: float) -> tuple[float, float]:
    """An index is the squared sine of an angle between functions, which the model's error can `turn` only so far."""
    half = stats.t.ppf((1 + COVERAGE) / 2, len(repeats) - 1) * stats.sem(repeats)
    angles = np.arcsin(np.sqrt(np.clip([repeats.mean() - half, repeats.mean() + half], 0, 1)))
    low, high = np.sin(np.clip(angles + np.array([-turn, turn]), 0, np.pi / 2)) ** 2
    return float(low), float(high)


def _curves(
    responses: Responses, space: Space, parameter: Parameter, names: Sequence[str], rng: np.random.Generator
) -> dict[str, Curve]:
    """The curves of one input, by the name of the quantity."""
    kind = parameter.values
    if isinstance(kind, Choice):
        numbers = np.arange(kind.count)
    elif isinstance(kind, Scatter):
        low, high = kind.at(np.array([_TAIL, 1 - _TAIL]))
        numbers = np.linspace(low, high, _CURVE_STOPS)
    else:
        numbers = np.unique(kind.at(np.linspace(0, 1, _CURVE_STOPS)))
    points = np.tile(qmc.Sobol(space.dim, seed=rng).random(_CURVE_POINTS), (len(numbers), 1, 1))
    points[:, :, space.varying.index(parameter)] = kind.share_of(numbers)[:, None]
    stops = [kind.value(number) for number in numbers]
    curves = {}
    for name, values in responses.values(space.rows(points.reshape(-1, space.dim)), names).items():
        by_stop = values.reshape(len(numbers), -1)
        curves[name] = Curve(stops, by_stop.mean(axis=1), *np.quantile(by_stop, (0.1, 0.9), axis=1))
    return curves


def _map(surrogate: Surrogate, space: Space, field: Measure, rng: np.random.Generator) -> Map:
    """Jansen's estimate of each input's total variance, node by node. It is summed a few points at a time."""
    output = next(each for each in surrogate.test.output_parts if each.name == field.output)
    own_space = output.space
    count = _MAP_POINTS
    if output.meshes is not None:  # all predicted meshes have the same cells, so the middle design's stands for them
        middle = surrogate.mesh_for(space.rows(np.full((1, space.dim), 0.5)))
        own_space = FESpace(middle, own_space.degree, own_space.components)
        count = _MAP_POINTS_ON_SHAPES

    def predicted(shares: np.ndarray) -> np.ndarray:
        outputs = by_name(surrogate.predict(space.rows(shares), warn=False))
        values = outputs[None] if None in outputs else outputs[field.output]
        return field.scalar_field(values.reshape(len(shares), -1, own_space.dim), own_space)

    squares = np.zeros((space.dim, own_space.dim // own_space.components))
    points = _crossed(space.dim, count, rng)
    for first, _, *mixed in np.array_split(points, -(-count // rows_at_once(surrogate)), axis=1):
        plain = predicted(first)
        for column, shares in enumerate(mixed):
            squares[column] += np.square(predicted(shares) - plain, dtype=np.float64).sum(axis=0)
    deviations = {each.name: np.sqrt(own / (2 * count)) for each, own in zip(space.varying, squares, strict=True)}
    title = f"{field.output}:{field.component}" if field.component else field.output
    return Map(title, FESpace(own_space.mesh, own_space.degree, 1, own_space.bubble), deviations)
