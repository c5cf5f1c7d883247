"""Run a model on any mesh that it can predict on."""

from collections.abc import Iterator
from functools import cached_property
from weakref import WeakKeyDictionary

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
        self._geometry = None if model.geometry is None else Predictor(model.geometry.displacement)
        self._rows_of: WeakKeyDictionary[Mesh, np.ndarray] = WeakKeyDictionary()  # by the mesh predicted for each
        self._last: tuple[Mesh | None, Predictor] | None = None

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        return Runner, (self.model,)

    def __call__(self, rows: np.ndarray, mesh: Mesh | None = None) -> dict[str | None, np.ndarray]:
        if mesh is None and self._geometry:
            return self._on_predicted_meshes(rows)
        if self._is_predicted_for(rows, mesh) and self.model.has_one_graph:
            return self._without_mesh.by_name(rows)
        if self._on_table:
            self.model.table.check(mesh)
            return self._on_table.by_name(self.model.table.rows(rows, mesh))
        last = self._last
        if last is None or last[0] is not mesh:
            # Folding takes milliseconds, which the few samples of one shape do not repay.
            last = self._last = mesh, Predictor(self.model.graph(mesh), fold=False)
        return last[1].by_name(rows)

    def meshes_for(self, rows: np.ndarray) -> Iterator[Mesh]:
        """The mesh that the model's geometry predicts for each row."""
        assert self.model.geometry and self._geometry
        for row in rows:
            mesh = self.model.geometry.mesh_at(self._geometry.run(row[None])[0])
            self._rows_of[mesh] = row.copy()
            yield mesh

    def _is_predicted_for(self, rows: np.ndarray, mesh: Mesh | None) -> bool:
        """Whether `meshes_for` made this mesh for these inputs. To give it then changes nothing."""
        return mesh is not None and mesh in self._rows_of and bool((rows == self._rows_of[mesh]).all())

    def _on_predicted_meshes(self, rows: np.ndarray) -> dict[str | None, np.ndarray]:
        if self.model.has_one_graph:
            return self._without_mesh.by_name(rows)
        parts = [self(row[None], mesh) for row, mesh in zip(rows, self.meshes_for(rows), strict=True)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    @cached_property
    def _without_mesh(self) -> Predictor:
        return Predictor(self.model.graph(None))
