"""One reference mesh with its morph onto each shape that it has met, and the matrices that carry fields both ways."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from fem.mesh import Mesh
from fem.morph.registration import REACHES, Morph, Registration
from fem.morph.transfer import Transfer
from fem.shapes import with_points


class Morphing:
    """What it finds for a mesh is kept for as long as that mesh. Several threads may use it at once."""

    def __init__(self, reference: Mesh, reach: float = REACHES[0]) -> None:
        self.reference = reference
        self.reach = reach
        self._morphs: WeakKeyDictionary[Mesh, Morph] = WeakKeyDictionary()
        self._from_shapes: WeakKeyDictionary[Mesh, dict[int, sparse.csr_array]] = WeakKeyDictionary()
        self._onto_shapes: WeakKeyDictionary[Mesh, dict[int, sparse.csr_array]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[Mesh, float]]:
        return Morphing, (self.reference, self.reach)

    @cached_property
    def registration(self) -> Registration:
        return Registration(self.reference, self.reach)

    def morph(self, mesh: Mesh) -> Morph:
        """The reference's points on this shape."""
        if mesh not in self._morphs:
            self._morphs[mesh] = self.registration(mesh)
        return self._morphs[mesh]

    def mesh_at(self, points: np.ndarray) -> Mesh:
        """The reference with other points. It needs no morph, since it is one."""
        mesh = with_points(self.reference, points)
        self._morphs[mesh] = Morph(mesh.points)
        counts = len(mesh.cells), len(mesh.points)
        identities = {degree: sparse.eye_array(count, format="csr") for degree, count in enumerate(counts)}
        self._from_shapes[mesh] = self._onto_shapes[mesh] = identities
        return mesh

    def from_shape(self, mesh: Mesh, degree: int) -> sparse.csr_array:
        """The matrix that carries a field of this degree from the shape's own mesh to the reference."""
        known = self._from_shapes.setdefault(mesh, {})
        if degree not in known:
            transfer = Transfer(mesh.points, mesh.cells, mesh.cell_type)
            known[degree] = transfer.onto(self.morph(mesh).points, self._cells, degree)
        return known[degree]

    def onto_shape(self, mesh: Mesh, degree: int) -> sparse.csr_array:
        """The matrix that carries it back."""
        known = self._onto_shapes.setdefault(mesh, {})
        if degree not in known:
            transfer = Transfer(self.morph(mesh).points, self._cells, self.reference.cell_type)
            known[degree] = transfer.onto(mesh.points, mesh.cells, degree)
        return known[degree]

    @property
    def _cells(self) -> np.ndarray:
        return self.reference.cells
