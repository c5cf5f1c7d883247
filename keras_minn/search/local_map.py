"""A map that is linear but for two curves: `curve(y) = W curve(x) + b`, where `W` joins only nearby nodes.

Each output site is a ridge regression of its own, so the weights can differ with the material. Its inputs are the
`Surroundings` of each field, and the inputs that lie nowhere. The penalty on a weight grows with the distance that
it spans, which lets a site have more weights than there are samples.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from fem.samples import Variable, columns_of
from keras_minn.domain.surroundings import Surroundings
from keras_minn.numerics.curve import Curve
from keras_minn.numerics.small_ridge import SmallRidge
from keras_minn.search.reduction import reduction_of
from keras_minn.search.training_set import TrainingSet

_REMOTE_MODES = 16  # of a history, or of a field in other coordinates


@dataclass(frozen=True)
class Reach:
    """What a site sees, as in `Surroundings.seen_from`, and the penalty on a weight whose expected size is one."""

    count: int
    decay: float
    far: float
    penalty: float


@dataclass(frozen=True, eq=False)
class Tuning:
    """All that is chosen by left-out error: the reach, a curve for each input field, and one for the outputs."""

    reach: Reach
    inputs: Sequence[Curve]
    output: Curve

    def to_plain(self) -> dict[str, Any]:
        inputs = [asdict(curve) for curve in self.inputs]
        return {"reach": asdict(self.reach), "inputs": inputs, "output": asdict(self.output)}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> Self:
        inputs = [Curve(**curve) for curve in stored["inputs"]]
        return cls(Reach(**stored["reach"]), inputs, Curve(**stored["output"]))


@dataclass(frozen=True, eq=False)
class Field:
    """An input that has values near the outputs, in these `columns` of `x`."""

    columns: slice
    surroundings: Surroundings


class Layout:
    """Where the inputs and the outputs of a training set lie. Its outputs are fields on the same sites of one mesh.

    Attributes:
        sites: the outputs' coordinates.
        outputs: for each site, its columns of `y`: all components and steps, which share one regression's inputs.
        remote: the columns of the reduction's `z` that stand for the inputs that are not among the `fields`.
    """

    def __init__(self, samples: TrainingSet) -> None:
        self.sites = _sites(samples.columns.variables[0])
        steps = np.arange(samples.y.shape[1]).reshape(samples.steps, -1)
        parts = [step[own].reshape(len(self.sites), -1) for step in steps for own in samples.columns.slices(None)]
        self.outputs = np.hstack(parts)

        inputs = samples.source.inputs
        near = [place for place, variable in enumerate(inputs) if self._lies_near(variable)]
        columns = columns_of(inputs, None)
        self.fields = [Field(columns[k], Surroundings(_sites(inputs[k]), inputs[k].components)) for k in near]
        reduction = reduction_of(samples)
        self.remote = np.flatnonzero(~np.isin(reduction.part, near) & (reduction.rank < _REMOTE_MODES))
        self.near_modes = int(np.isin(reduction.part, near).sum())

    def _lies_near(self, variable: Variable) -> bool:
        return variable.is_field and not variable.has_steps and _sites(variable).shape[1] == self.sites.shape[1]

    def width(self, count: int, far: bool) -> int:
        """How many inputs the regression of a site has."""
        return sum(field.surroundings.width(count, far) for field in self.fields) + len(self.remote)

    def nodes(self, far: bool) -> np.ndarray:
        """The coordinates of the fields' features, end to end."""
        return np.vstack([field.surroundings.nodes(far) for field in self.fields])

    def seen_from(self, sites: np.ndarray, reach: Reach) -> tuple[np.ndarray, np.ndarray]:
        """The features of each of these sites, and their weights' expected sizes. The remote ones come last."""
        features = []
        sizes = []
        first = 0
        for field in self.fields:
            own, own_sizes = field.surroundings.seen_from(self.sites[sites], reach.count, reach.decay, reach.far)
            features.append(first + own)
            sizes.append(own_sizes)
            first += len(field.surroundings.nodes(bool(reach.far)))
        remote = np.tile(first + np.arange(len(self.remote)), (len(sites), 1))
        as_the_nearest = np.full(remote.shape, np.exp(reach.decay))
        return np.hstack([*features, remote]), np.hstack([*sizes, as_the_nearest])


def _sites(variable: Variable) -> np.ndarray:
    return np.asarray(variable.space.nodes[:: variable.components], np.float64)


def field_features(field: Field, values: np.ndarray, far: bool) -> np.ndarray:
    """A field's features, with a row for each and a column for each sample."""
    return np.vstack([values.T, field.surroundings.pooling.T @ values.T]) if far else values.T


def feature_table(samples: TrainingSet, layout: Layout, curves: Sequence[Curve], far: bool, count: int) -> np.ndarray:
    """All features of the leading `count` samples, with a row for each feature."""
    pairs = zip(layout.fields, curves, strict=True)
    parts = [field_features(field, curve(samples.x[:count, field.columns]), far) for field, curve in pairs]
    remote = reduction_of(samples).z[:count, layout.remote].T
    return np.ascontiguousarray(np.vstack([*parts, remote], dtype=np.float32))


@dataclass(frozen=True, eq=False)
class Fitted:
    """The regressions of some sites.

    Attributes:
        features: `(sites, width)`, what each sees.
        weights: `(sites, width, outputs)`.
        offsets: `(sites, outputs)`.
        residuals: `(sites, samples, outputs)`, of each sample under the fit to all the others.
    """

    features: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    residuals: np.ndarray


def fit_sites(layout: Layout, table: np.ndarray, sites: np.ndarray, targets: np.ndarray, reach: Reach) -> Fitted:
    """Fit `targets`, `(sites, samples, outputs)`, from a `feature_table`."""
    features, sizes = layout.seen_from(sites, reach)
    ridges = _ridges(table, features, sizes, reach.penalty)
    solutions = [ridge.solve(own) for ridge, own in zip(ridges, targets, strict=True)]
    slopes, offsets, residuals = map(np.array, zip(*solutions, strict=True))
    return Fitted(features, slopes * sizes[:, :, None], offsets, residuals)


def _ridges(table: np.ndarray, features: np.ndarray, sizes: np.ndarray, penalty: float) -> Iterator[SmallRidge]:
    for own, own_sizes in zip(features, sizes, strict=True):
        yield SmallRidge(table[own].T * own_sizes, penalty)


def by_site(y: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """From rows of `y` to `(sites, samples, outputs)`, for some rows of a layout's `outputs`."""
    return y[:, outputs].transpose(1, 0, 2).astype(np.float64)
