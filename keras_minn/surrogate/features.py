"""What a U-net is shown at each node of the outputs' space."""

import numpy as np
from scipy import sparse

import fem
from keras_minn.domain.domain import standard
from keras_minn.networks.graph import Affine, Concatenate, Operation
from keras_minn.surrogate.samples import Samples

_REMOTE_MODES = 12  # of a field that lies elsewhere, shown like parameters
_FILTERED = 12  # so many components come with their slopes; more only with their values
_WITH_MOMENTS = 4  # so many of the outputs' components are shown by their mean and deviation

Channel = tuple[np.ndarray, ...]  # compressed rows, from the sources to its value at each node


class Features:
    """`matrix @ sources` gives the channels that vary, node after node; `static` holds the others.

    The sources are the samples' `x`, some columns of the reduced inputs, and a first guess, if there is one.
    """

    def __init__(self, samples: Samples, guess: np.ndarray | None) -> None:
        domain, self._samples = samples.domain, samples
        rows, self._remote = _channels(samples, guess is not None)
        sources = [samples.x, samples.reduction.z[:, self._remote].astype(np.float32)] if self._remote else [samples.x]
        sources += [] if guess is None else [guess]
        self.sources = sources[0] if len(sources) == 1 else np.hstack(sources)

        count, some = domain.nodes.dim, self.sources[: min(samples.count, 32)].T
        channels = [sparse.csr_array(arrays, (count, len(some))) for arrays in rows]
        # Slopes of a smooth field are tiny, and would take long to be noticed.
        channels = [matrix / max(float(np.sqrt(np.mean((matrix @ some) ** 2))), 1e-3) for matrix in channels]
        self.varying = len(channels)
        by_node = np.arange(self.varying * count).reshape(self.varying, -1).T.ravel()
        self.matrix = sparse.vstack(channels, format="csr", dtype=np.float32)[by_node]

        y = samples.y[: samples.count]
        moments = [each[domain.dofs].reshape(count, -1)[:, :_WITH_MOMENTS] for each in (y.mean(axis=0), y.std(axis=0))]
        self.static = np.column_stack([*domain.geometry, *(standard(column) for column in np.hstack(moments).T)])

    def describe(self, guess: Operation | None) -> Affine:
        """What gives all channels."""
        sources: list[Operation] = [self._samples.x_graph]
        sources += [self._samples.reduction.describe(np.array(self._remote))] if self._remote else []
        sources += [guess] if guess else []
        offset = np.hstack([np.zeros((len(self.static), self.varying)), self.static], dtype=np.float32)
        sizes = np.zeros(offset.shape, np.int32)
        sizes[:, : self.varying] = np.diff(self.matrix.indptr).reshape(len(offset), -1)
        arrays = self.matrix.data, self.matrix.indices, np.concatenate([[0], np.cumsum(sizes)])
        matrix = sparse.csc_array(arrays, (self.matrix.shape[1], offset.size))
        return Affine((Concatenate(tuple(sources)) if len(sources) > 1 else sources[0],), matrix, offset.ravel())


def feature_count(samples: Samples, with_guess: bool) -> int:
    static = len(samples.domain.geometry) + 2 * min(_WITH_MOMENTS, samples.space.components)
    return len(_channels(samples, with_guess)[0]) + static


def _channels(samples: Samples, with_guess: bool) -> tuple[list[Channel], list[int]]:
    """The channels that vary, and the columns of the reduced inputs that are among their sources."""
    domain, count, width = samples.domain, samples.domain.nodes.dim, samples.x.shape[1]

    def parameters(columns: range) -> list[Channel]:
        return [(np.ones(count), np.full(count, column), np.arange(count + 1)) for column in columns]

    def field(space: fem.FESpace, start: int) -> list[Channel]:
        filters, step = domain.filters(space)[0], space.components
        filters = filters if step <= _FILTERED else filters[:1]
        return [(each.data, start + step * each.indices + k, each.indptr) for k in range(step) for each in filters]

    channels, remote = [], []
    for k, part in enumerate(samples.parts):
        start = part.columns.start
        channels += field(part.space, start) if part.space else parameters(range(start, part.columns.stop))
        if part.space and not domain.filters(part.space)[1]:
            remote += np.flatnonzero(samples.reduction.part == k)[:_REMOTE_MODES].tolist()
    channels += parameters(range(width, width + len(remote)))
    return channels + (field(samples.space, width + len(remote)) if with_guess else []), remote
