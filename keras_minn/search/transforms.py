"""Samples whose outputs are in the form that is learnt, and the measurements that lead back from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem.samples import Sample, Samples, Variable
from fem.space import FESpace, node_shares
from keras_minn.networks.columns import Columns
from keras_minn.networks.transform import Form, Transform
from keras_minn.search.statistics import Range, extremes, extremes_of_all

_LEAST = 1e-30  # magnitude whose logarithm is taken; the exponential must be a float32 too
_WIDEST_EXPONENT = 85.0  # of a float32
_EXPONENT_MARGIN = 7.0  # a prediction may leave the trained range by a factor of 1,000, or by that range again
_SAME = 1e-6  # of a component's range: values nearer than this are one
_NEAR = 0.01  # of its range: an output that comes this near a bound is held by it


@dataclass(frozen=True)
class Learnt:
    """The places of what is learnt for one output: its values, and its `size` if that is learnt apart."""

    values: int
    size: int | None = None


class Transformed(Samples):
    """The `source` with each output in its form. An output's size is one more output, after all the others.

    Attributes:
        places: of what is learnt for each output of the source.
        origins: for each of these outputs, the place of the source's that it comes from.
    """

    def __init__(self, source: Samples, forms: Sequence[str]) -> None:
        self.source = source
        self.forms = [Form(form) for form in forms]
        outputs = []
        for variable, form in zip(source.outputs, self.forms, strict=True):
            outputs.append(replace(variable, is_logarithm=True) if form is Form.LOGARITHM else variable)
        self.places = [Learnt(place) for place in range(len(outputs))]
        self.origins = list(range(len(outputs)))
        for place, form in enumerate(self.forms):
            if form is Form.SIZED:
                self.places[place] = Learnt(place, len(outputs))
                self.origins.append(place)
                outputs.append(Variable(f"the size of {outputs[place].name}", 1, is_logarithm=True))
        super().__init__(source.inputs, outputs, source.meshes, source.times, source.shapes)
        self._sizes: dict[tuple[int, int], float] = {}

    def __getitem__(self, index: int) -> Sample:
        sample = self.source[index]
        outputs = list(sample.outputs)
        for place, form in enumerate(self.forms):
            if form is Form.LOGARITHM:
                outputs[place] = np.log(np.abs(outputs[place]), dtype=np.float64)
            elif form is Form.SIZED:
                size = self.size(index, place)
                outputs[place] = outputs[place] / size
                outputs.append(np.full((1, 1, 1), np.log(size)))
        return replace(sample, outputs=tuple(outputs))

    def size(self, index: int, place: int) -> float:
        """The root mean square of one output of a sample, over its mesh and the steps that the run reached."""
        if (index, place) not in self._sizes:
            sample = self.source[index]
            steps = sample.outputs[place][: None if sample.times is None else len(sample.times)]
            space = self.source.outputs[place].space_on(sample.mesh)
            self._sizes[index, place] = _root_mean_square(steps.reshape(len(steps), -1), space)
        return self._sizes[index, place]

    def suits(self, index: int) -> bool:
        """Whether a sample can take the forms: it has the first one's signs, and is not at rest."""
        for place, form in enumerate(self.forms):
            if form is Form.LOGARITHM and (self._sign(place) * self.source[index].outputs[place]).min() < _LEAST:
                return False
            if form is Form.SIZED and self.size(index, place) < _LEAST:
                return False
        return True

    def _sign(self, place: int) -> float:
        return float(np.sign(self.source[0].outputs[place].flat[0]))

    def transform(self, place: int, exact: bool) -> Transform:
        """The way back to one output. A model that is `exact` knows its law, and is held by no far bound."""
        raw = self.source.only([place])
        low, high = _bounds(raw, exact)
        form = self.forms[place]
        if form is Form.PLAIN:
            return Transform(low=low, high=high)
        size = self.places[place].size
        logarithms = extremes_of_all(self, place if size is None else size)
        sign = self._sign(place) if form is Form.LOGARITHM else 1.0
        if form is Form.LOGARITHM:  # an exponential keeps its sign by itself
            low[low == 0] = -np.inf
            high[high == 0] = np.inf
        return Transform(form, sign, _exponents(*logarithms), low, high, *_fixed(raw))


def _root_mean_square(steps: np.ndarray, space: FESpace | None) -> float:
    if space is None:
        return float(np.sqrt(np.square(steps, dtype=np.float64).sum(axis=1).mean()))
    by_node = steps.reshape(len(steps), -1, space.components)
    return float(np.sqrt(np.einsum("snc,snc->n", by_node, by_node, dtype=np.float64) @ node_shares(space) / len(steps)))


def _exponents(lows: np.ndarray, highs: np.ndarray) -> tuple[float, float]:
    least = float(lows.min())
    greatest = float(highs.max())
    margin = max(greatest - least, _EXPONENT_MARGIN)
    return max(least - margin, -_WIDEST_EXPONENT), min(greatest + margin, _WIDEST_EXPONENT)


def _fixed(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The columns of the one output that never vary, and their values."""
    columns = Columns(samples.outputs)
    if not columns.comparable:
        return np.zeros(0, int), np.zeros(0)
    extent = Range.of(samples, columns)
    widest = columns.by_component(extent.high - extent.low, None, np.max).max(axis=0)
    fixed = np.flatnonzero(extent.is_constant(widest))
    return fixed, (extent.low.ravel()[fixed] + extent.high.ravel()[fixed]) / 2


def _bounds(samples: Samples, exact: bool) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound of each component of the one output."""
    lowest, highest = np.array([extremes(sample.outputs[0]) for sample in samples]).transpose(1, 2, 0)
    low = [_lower_bound(*each, exact) for each in zip(lowest, highest, strict=True)]
    high = [-_lower_bound(*each, exact) for each in zip(-highest, -lowest, strict=True)]
    return np.array(low), np.array(high) + 0.0  # without a negative zero


def _lower_bound(lowest: np.ndarray, highest: np.ndarray, exact: bool) -> float:
    """The bound of a component, from its extremes in each sample.

    It is a value that most samples reach and none passes, such as an ambient temperature; or -1, if most come near
    that; or zero.
    """
    least = lowest.min()
    width = highest.max() - least
    if width == 0:
        return -np.inf
    usual = np.median(lowest)
    if usual - least <= _SAME * width:
        return float(least)
    if least >= -1 and usual + 1 <= _NEAR * width:
        return -1.0
    if least >= -_SAME * width and (least <= _NEAR * width or not exact):
        return min(float(least), 0.0)
    return -np.inf
