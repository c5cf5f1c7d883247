"""Fixed local filters: what a field's value, slopes and curvature are near each output node.

They come from a weighted least-squares fit of a linear function to the neighbours, so they mean the same at every
node of an irregular mesh. That is what lets a convolution share its weights.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

import fem
from keras_minn.domain.pattern import Pattern, spatial_order

_RING = 1.5  # in local spacings, the radius that holds a node's nearest neighbours
_STEP = 2 ** (1 / 3)  # radii are rounded to powers of this, so that a graded mesh needs few searches
_FLAT = 0.01  # a direction in which neighbours spread less than this share of the variance gets no slope


@dataclass(frozen=True, eq=False)
class Stencil:
    """Each output's neighbours as compressed rows, and the offset from the output to each, in local lengths.

    `degree` 0 has one filter, a weighted mean. Degree 1 has the fitted value and a slope for each axis. Where
    `centred`, outputs and inputs are the same nodes: a node's own value is then a filter too, and the fitted value
    gives way to its excess over that, which measures curvature. `order` lists the outputs so that runs are compact.
    """

    indptr: np.ndarray
    indices: np.ndarray
    offsets: np.ndarray
    order: np.ndarray
    inputs: int
    degree: int
    centred: bool

    @classmethod
    def within(cls, inputs: np.ndarray, outputs: np.ndarray, support: float, metric: Any, degree: int) -> Self:
        """Join each output to the inputs within `support`."""
        pattern = Pattern.within(inputs, outputs, support, metric)
        return cls._of(pattern.numbered(), inputs, outputs, np.full(len(outputs), support), metric, degree)

    @classmethod
    def local(cls, inputs: fem.NodeSet, outputs: fem.NodeSet, metric: Any, degree: int, allowed: Any = None) -> Self:
        """Join each output to a ring of inputs, at the local spacing of the coarser side."""
        nearest = cKDTree(inputs.nodes).query(outputs.nodes)[1]
        spacing = np.maximum(inputs.spacing[nearest], outputs.spacing / 1.5)
        return cls.around(inputs.nodes, outputs.nodes, (_RING if degree else 1.1) * spacing, metric, degree, allowed)

    @classmethod
    def around(
        cls, inputs: np.ndarray, outputs: np.ndarray, radii: np.ndarray, metric: Any, degree: int, allowed: Any = None
    ) -> Self:
        """Join each output to the inputs within about its radius, or a wider one where they are too few for a fit.

        `allowed` is a sparse pattern of the pairs that may be joined.
        """
        typical = np.median(radii)
        radii = typical * _STEP ** np.round(np.log(radii / typical) / np.log(_STEP))
        wanted = min(len(inputs), outputs.shape[1] + 1 if degree else 1)
        rows, parts, todo = [], [], np.arange(len(outputs))
        for attempt in range(200):
            # A piece of the domain may hold no input at all; a straight line always finds one.
            found = _search(inputs, outputs[todo], radii[todo], metric if attempt < 8 else fem.Euclidean())
            if allowed is not None and attempt < 8:
                found = sparse.csr_array(found.multiply(allowed[todo]))
            done = np.diff(found.indptr) >= (wanted if attempt < 4 else 1)
            rows.append(todo[done])
            parts.append(found[done])
            todo = todo[~done]
            if not len(todo):
                break
            radii[todo] *= _STEP
        found = sparse.vstack(parts, format="csr")[np.argsort(np.concatenate(rows))]
        return cls._of(found, inputs, outputs, radii, metric, degree)

    @classmethod
    def _of(
        cls,
        found: sparse.csr_array,
        inputs: np.ndarray,
        outputs: np.ndarray,
        radii: np.ndarray,
        metric: Any,
        degree: int,
    ) -> Self:
        rows = np.repeat(np.arange(len(outputs)), np.diff(found.indptr))
        offsets = inputs[found.indices] - outputs[rows]
        for axis, period in enumerate(getattr(metric, "periods", ())):
            if period:
                offsets[:, axis] -= period * np.round(offsets[:, axis] / period)
        # One length wherever the mesh is about uniform, so that slopes there are true derivatives.
        lengths = np.clip(np.median(radii), radii / 1.7, radii * 1.7)
        offsets = (offsets / lengths[rows, None]).astype(np.float32)
        centred = degree > 0 and np.array_equal(inputs, outputs)
        pattern = found.indptr.astype(np.int64), found.indices.astype(np.int32)
        return cls(*pattern, offsets, spatial_order(outputs), len(inputs), degree, centred)

    @property
    def outputs(self) -> int:
        return len(self.indptr) - 1

    @property
    def size(self) -> int:
        """The number of filters, a node's own value included."""
        return self.centred + 1 + self.degree * self.offsets.shape[1]

    @cached_property
    def values(self) -> np.ndarray:
        """`(connections, filters)`, without the filter of a node's own value."""
        starts, rows = self.indptr[:-1], np.repeat(np.arange(self.outputs), np.diff(self.indptr))
        offsets = self.offsets.astype(np.float64)
        squares = np.einsum("nd,nd->n", offsets, offsets)
        weights = np.exp(-(1.5 if self.degree else 2.5) * (squares - np.minimum.reduceat(squares, starts)[rows]))
        weights /= np.add.reduceat(weights, starts)[rows]
        if not self.degree:
            return weights[:, None]
        centre = np.add.reduceat(weights[:, None] * offsets, starts)[rows]
        spread = offsets - centre
        moments = np.add.reduceat(weights[:, None, None] * spread[:, :, None] * spread[:, None, :], starts)
        variances, axes = np.linalg.eigh(moments)
        floor = np.maximum(_FLAT * variances[:, -1:], 1e-4)
        inverse = np.einsum("nij,nj,nkj->nik", axes, variances**3 / (variances**4 + floor**4), axes)
        slopes = weights[:, None] * np.einsum("nij,nj->ni", inverse[rows], spread)
        value = weights - np.einsum("nd,nd->n", slopes, centre)
        if self.centred:
            value = value - (self.indices == rows)
        return np.column_stack([value, slopes])

    def matrices(self) -> list[sparse.csr_array]:
        """A matrix for each column of `values`, outputs by inputs."""
        shape = self.outputs, self.inputs
        return [sparse.csr_array((column.copy(), self.indices, self.indptr), shape) for column in self.values.T]

    def to_arrays(self) -> dict[str, Any]:
        return {
            "sizes": np.diff(self.indptr).astype(np.int32),
            "steps": np.diff(self.indices, prepend=np.int32(0)),
            "offsets": self.offsets,
            "order": self.order,
            "inputs": self.inputs,
            "degree": self.degree,
            "centred": bool(self.centred),
        }

    @classmethod
    def from_arrays(cls, stored: dict[str, Any]) -> Self:
        indptr = np.concatenate([[0], np.cumsum(stored["sizes"], dtype=np.int64)])
        indices = np.cumsum(stored["steps"], dtype=np.int32)
        shape = len(indptr) - 1, stored["inputs"]
        sparse.csr_array((stored["offsets"][:, 0], indices, indptr), shape).check_format(full_check=True)
        if not np.array_equal(np.sort(stored["order"]), np.arange(shape[0])):
            raise ValueError("the order of a stencil does not list its nodes.")
        return cls(indptr, indices, *(stored[name] for name in ("offsets", "order", "inputs", "degree", "centred")))


def _search(inputs: np.ndarray, outputs: np.ndarray, radii: np.ndarray, metric: Any) -> sparse.csr_array:
    """The pattern, from one search for each distinct radius."""
    rows, parts = [], []
    for radius in np.unique(radii):
        rows.append(np.flatnonzero(radii == radius))
        indptr, indices = metric.neighbours(outputs[rows[-1]], inputs, radius)
        parts.append(sparse.csr_array((np.ones(len(indices), bool), indices, indptr), (len(rows[-1]), len(inputs))))
    return sparse.vstack(parts, format="csr")[np.argsort(np.concatenate(rows))]
