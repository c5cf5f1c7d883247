"""What a U-net is shown at each node of the outputs' space."""

import numpy as np
from scipy import sparse

from keras_minn.models.auto.grid import standard
from keras_minn.models.auto.task import Task

_REMOTE_MODES = 12  # of a field that lies elsewhere, shown like parameters
_FILTERED = 12  # so many components come with their slopes; more only with their values


class Features:
    """`sources @ matrix` gives the channels that vary, node after node; `static` holds the others.

    The sources are the task's `x`, the `remote` columns of the reduced inputs, and a first guess, if there is one.
    """

    def __init__(self, task: Task, guess: np.ndarray | None) -> None:
        grid = task.grid
        self.remote: list[int] = []
        self._count = grid.nodes.dim
        self._channels: list[tuple[np.ndarray, ...]] = []
        for k, part in enumerate(task.parts):
            if part.space is None:
                self._add_parameters(range(part.columns.start, part.columns.stop))
                continue
            filters, covers = grid.filters(part.space)
            self._add_field(filters, part.columns.start, part.space.components)
            if not covers:
                self.remote += np.flatnonzero(task.reduction.part == k)[:_REMOTE_MODES].tolist()
        width = task.x.shape[1]
        self._add_parameters(range(width, width + len(self.remote)))
        sources = [task.x, task.reduction.z[:, self.remote].astype(np.float32)] if self.remote else [task.x]
        if guess is not None:
            self._add_field(grid.filters(task.space)[0], width + len(self.remote), task.space.components)
            sources.append(guess)
        self.sources = sources[0] if len(sources) == 1 else np.hstack(sources)

        shape, sample = (self._count, self.sources.shape[1]), self.sources[: min(task.count, 32)].T
        channels = [sparse.csr_array(arrays, shape) for arrays in self._channels]
        # Slopes of a smooth field are tiny, and would take long to be noticed.
        channels = [matrix / max(float(np.sqrt(np.mean((matrix @ sample) ** 2))), 1e-3) for matrix in channels]
        self.varying = len(channels)
        by_node = np.arange(self.varying * self._count).reshape(self.varying, -1).T.ravel()
        self.matrix = sparse.vstack(channels, format="csr")[by_node].astype(np.float32)

        y = task.y[: task.count]
        moments = [values[grid.dofs].reshape(self._count, -1)[:, :4] for values in (y.mean(axis=0), y.std(axis=0))]
        self.static = np.column_stack([*grid.geometry, *(standard(column) for column in np.hstack(moments).T)])

    def with_static(self) -> tuple[sparse.csc_array, np.ndarray]:
        """The matrix and the offset of the map from the sources to all channels."""
        offset = np.hstack([np.zeros((self._count, self.varying)), self.static])
        sizes = np.zeros(offset.shape, np.int64)
        sizes[:, : self.varying] = np.diff(self.matrix.indptr).reshape(self._count, -1)
        arrays = self.matrix.data, self.matrix.indices, np.concatenate([[0], np.cumsum(sizes)])
        return sparse.csc_array(arrays, (self.matrix.shape[1], offset.size)), offset.ravel()

    def _add_parameters(self, columns: range) -> None:
        rows = np.arange(self._count + 1)
        self._channels += [(np.ones(self._count), np.full(self._count, column), rows) for column in columns]

    def _add_field(self, filters: list[sparse.csr_array], start: int, components: int) -> None:
        for component in range(components):
            for matrix in filters if components <= _FILTERED else filters[:1]:
                self._channels.append((matrix.data, start + components * matrix.indices + component, matrix.indptr))
