"""What a network is shown at each node of the outputs' space. For plain numbers there is one node.

It sees each input field's value, curvature and slopes, scaled to unit size; the parameters; the node's position,
spacing and distance from the boundary; and the mean and deviation of the outputs there. A field that does not cover the
mesh, such as a load on the boundary, also enters by its leading POD coefficients.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

import fem
from keras_minn.domain.domain import standard
from keras_minn.networks.graph import Affine, Operation, joined
from keras_minn.surrogate.samples import Samples

_REMOTE_MODES = 12  # of a field that lies elsewhere, or of a history, shown like parameters
_FILTERED = 12  # so many components come with their slopes; more only with their values
_WITH_MOMENTS = 4  # so many of the outputs' components are shown by their mean and deviation
# Slopes of a smooth field are tiny, so channels are scaled up from as little as this. In stepping, that also
# magnifies the network's own errors.
_FAINTEST, _FAINTEST_IN_STEPS = 1e-3, 0.5
EXAMPLES = 32  # samples that set the scale of each channel

Channel = tuple[np.ndarray, ...]  # compressed rows, from the sources to its value at each node


@dataclass(frozen=True)
class Shown:
    """What follows the inputs in the sources: so many `steps` of a field like the output, and so many `numbers`.

    A network that takes one step of a run is `recurrent`. It must learn one law for all places and times, so it is not
    shown the outputs' moments, nor whole histories, nor the input that is the `first` state.
    """

    steps: int = 0
    numbers: int = 0
    recurrent: bool = False
    first: int | None = None


class Features:
    """`matrix @ sources` gives the channels that vary, node after node; `static` holds the others.

    The sources are the `constants`, which are the samples' `x` and some of the reduced inputs, and then what is
    `shown`. `examples` are rows of that for the leading samples.
    """

    def __init__(self, samples: Samples, shown: Shown, examples: np.ndarray) -> None:
        self._samples, count = samples, _nodes(samples)
        rows, self._remote = _channels(samples, shown)
        remote = [samples.reduction.z[:, self._remote].astype(np.float32)] if self._remote else []
        self.constants = np.hstack([samples.x, *remote]) if remote else samples.x

        some = np.hstack([self.constants[: len(examples)], examples]).T
        channels = [sparse.csr_array(arrays, (count, len(some))) for arrays in rows]
        least = _FAINTEST_IN_STEPS if shown.recurrent else _FAINTEST
        channels = [matrix / max(float(np.sqrt(np.mean((matrix @ some) ** 2))), least) for matrix in channels]
        self.varying = len(channels)
        by_node = np.arange(self.varying * count).reshape(self.varying, -1).T.ravel()
        self.matrix = sparse.vstack(channels, format="csr", dtype=np.float32)[by_node]

        static = list(samples.domain.geometry) if samples.space else []
        if not shown.recurrent:
            y, dofs = samples.y[: samples.count, -samples.dim :], samples.domain.dofs()
            moments = [each[dofs].reshape(count, -1)[:, :_WITH_MOMENTS] for each in (y.mean(axis=0), y.std(axis=0))]
            static += map(standard, np.hstack(moments).T)
        self.static = np.column_stack([np.zeros((count, 0)), *static])

    def describe_constants(self) -> list[Operation]:
        samples = self._samples
        return [samples.x_graph, *([samples.reduction.describe(np.array(self._remote))] if self._remote else [])]

    def describe(self, *sources: Operation) -> Affine:
        """What gives all channels."""
        offset = np.hstack([np.zeros((len(self.static), self.varying)), self.static], dtype=np.float32)
        sizes = np.zeros(offset.shape, np.int32)
        sizes[:, : self.varying] = np.diff(self.matrix.indptr).reshape(len(offset), -1)
        arrays = self.matrix.data, self.matrix.indices, np.concatenate([[0], np.cumsum(sizes)])
        return Affine(
            (joined(*sources),), sparse.csc_array(arrays, (self.matrix.shape[1], offset.size)), offset.ravel()
        )


def feature_count(samples: Samples, shown: Shown) -> int:
    moments = 0 if shown.recurrent else 2 * min(_WITH_MOMENTS, samples.components)
    return len(_channels(samples, shown)[0]) + (len(samples.domain.geometry) if samples.space else 0) + moments


def _nodes(samples: Samples) -> int:
    return samples.domain.nodes.dim if samples.space else 1


def _channels(samples: Samples, shown: Shown) -> tuple[list[Channel], list[int]]:
    """The channels that vary, and the columns of the reduced inputs that are among their sources."""
    count, ones = _nodes(samples), np.ones(_nodes(samples))

    def parameters(start: int, size: int) -> list[Channel]:
        return [(ones, np.full(count, column), np.arange(count + 1)) for column in range(start, start + size)]

    def field(space: fem.FESpace, start: int, steps: int = 1) -> list[Channel]:
        filters, size = samples.domain.filters(space)[0], space.components
        filters = filters if steps * size <= _FILTERED else filters[:1]
        firsts = [start + step * space.dim + k for step in range(steps) for k in range(size)]
        return [(each.data, first + size * each.indices, each.indptr) for first in firsts for each in filters]

    channels, remote = [], []
    for k, part in enumerate(samples.parts):
        if k == shown.first or (part.loads and shown.recurrent):
            continue
        start, near = part.columns.start, bool(part.space and samples.space)
        if part.space and near:
            channels += field(part.space, start)
        if not part.space and not part.loads:
            channels += parameters(start, part.columns.stop - start)
        elif not (near and samples.domain.filters(part.space)[1]):
            remote += np.flatnonzero(samples.reduction.part == k)[:_REMOTE_MODES].tolist()
    channels += parameters(samples.x.shape[1], len(remote))
    start, size = samples.x.shape[1] + len(remote), shown.steps * samples.dim
    channels += field(samples.space, start, shown.steps) if samples.space else parameters(start, size)
    return channels + parameters(start + size, shown.numbers), remote
