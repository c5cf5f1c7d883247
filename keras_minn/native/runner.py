"""Run a model on any mesh that it can predict on."""

import numpy as np

from fem.mesh import Mesh
from keras_minn.native.predictor import Predictor
from keras_minn.networks.model import Model


class Runner:
    """Calling it maps rows of inputs on a mesh to the outputs by name. Several threads may do so at once.

    A lone output without a name is under the key None.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        shared = model.table_graph()
        self._on_table = None if shared is None else Predictor(shared)
        self._last: tuple[Mesh | None, Predictor] | None = None

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        return Runner, (self.model,)

    def __call__(self, rows: np.ndarray, mesh: Mesh | None = None) -> dict[str | None, np.ndarray]:
        if self._on_table:
            self.model.table.check(mesh)
            return self._on_table.by_name(self.model.table.rows(rows, mesh))
        last = self._last
        if last is None or last[0] is not mesh:
            # Folding takes milliseconds, which the few samples of one shape do not repay.
            last = self._last = mesh, Predictor(self.model.graph(mesh), fold=False)
        return last[1].by_name(rows)
