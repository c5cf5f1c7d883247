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
from keras_minn.domain.pattern import Pattern, shortest_offsets, spatial_order

_RING = 1.5  # in local spacings, the radius that holds a node's nearest neighbours
_MEAN_RING = 1.1  # likewise for a weighted mean, which needs only the nearest
_ABOUT_UNIFORM = 1.7  # radii within this factor of the median share one unit of length
_STEP = 2 ** (1 / 3)  # radii are rounded to powers of this, so that a graded mesh needs few searches
_FLAT = 0.01  # a direction in which neighbours spread less than this share of the variance gets no slope
_LEAST_VARIANCE = 1e-4  # nor does one with less than this, in squared local lengths
# A neighbour's weight is exp(-decay * offset^2). A fit needs its outer neighbours more than a mean does.
_FIT_DECAY = 1.5
_MEAN_DECAY = 2.5
# An output with too few neighbours searches again, each time one `_STEP` wider.
_ATTEMPTS_FOR_FIT = 4  # after so many, one neighbour is enough
_ATTEMPTS_IN_DOMAIN = 8  # after so many, its piece of the domain may hold no input; a straight line always finds one
_MOST_ATTEMPTS = 200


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
    given: np.ndarray | None = None  # the filters' `values`, where they come from no fit

    def __post_init__(self) -> None:
        stored_filters = self.size - 1 if self.centred else self.size
        if self.given is not None and self.given.shape != (len(self.indices), stored_filters):
            raise ValueError("the values of a stencil do not fit its connections.")

    @classmethod
    def fixed(cls, pattern: sparse.csr_array, values: np.ndarray, centred: bool = False) -> Self:
        """Put these `values` on the entries of `pattern`, whose rows are in a compact order already."""
        outputs, inputs = pattern.shape
        axes = max(1, values.shape[1] - 1)
        return cls(
            indptr=pattern.indptr.astype(np.int64),
            indices=pattern.indices.astype(np.int32),
            offsets=np.zeros((len(values), axes), np.float32),
            order=np.arange(outputs),
            inputs=inputs,
            degree=1 if centred else 0,
            centred=centred,
            given=values.astype(np.float32),
        )

    @classmethod
    def within(cls, inputs: np.ndarray, outputs: np.ndarray, support: float, metric: Any, degree: int) -> Self:
        """Join each output to the inputs within `support`."""
        pattern = Pattern.within(inputs, outputs, support, metric)
        return cls._of(pattern.numbered(), inputs, outputs, np.full(len(outputs), support), metric, degree)

    @classmethod
    def local(cls, inputs: fem.NodeSet, outputs: fem.NodeSet, metric: Any, degree: int, allowed: Any = None) -> Self:
        """Join each output to a ring of inputs, at the local spacing of the coarser side."""
        nearest = cKDTree(inputs.nodes).query(outputs.nodes)[1]
        spacing = np.maximum(inputs.spacing[nearest], outputs.spacing / _RING)
        ring = _RING if degree else _MEAN_RING
        return cls.around(inputs.nodes, outputs.nodes, ring * spacing, metric, degree, allowed)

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
        rows = []
        parts = []
        todo = np.arange(len(outputs))
        for attempt in range(_MOST_ATTEMPTS):
            in_domain = attempt < _ATTEMPTS_IN_DOMAIN
            found = _search(inputs, outputs[todo], radii[todo], metric if in_domain else fem.Euclidean())
            if allowed is not None and in_domain:
                found = sparse.csr_array(found.multiply(allowed[todo]))
            enough = wanted if attempt < _ATTEMPTS_FOR_FIT else 1
            done = np.diff(found.indptr) >= enough
            rows.append(todo[done])
            parts.append(found[done])
            todo = todo[~done]
            if not len(todo):
                break
            radii[todo] *= _STEP
        return cls._of(_stacked(parts, rows), inputs, outputs, radii, metric, degree)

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
        offsets = shortest_offsets(inputs[found.indices], outputs[rows], metric)
        # One length wherever the mesh is about uniform, so that slopes there are true derivatives.
        lengths = np.clip(np.median(radii), radii / _ABOUT_UNIFORM, radii * _ABOUT_UNIFORM)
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
        fitted = 1 + self.degree * self.offsets.shape[1]
        return fitted + 1 if self.centred else fitted

    @cached_property
    def values(self) -> np.ndarray:
        """The filters' weights, `(connections, filters)`, without the filter of a node's own value."""
        if self.given is not None:
            return self.given
        starts = self.indptr[:-1]
        rows = np.repeat(np.arange(self.outputs), np.diff(self.indptr))
        offsets = self.offsets.astype(np.float64)
        squares = np.einsum("nd,nd->n", offsets, offsets)
        decay = _FIT_DECAY if self.degree else _MEAN_DECAY
        nearest = np.minimum.reduceat(squares, starts)[rows]
        weights = np.exp(-decay * (squares - nearest))
        weights /= np.add.reduceat(weights, starts)[rows]
        if not self.degree:
            return weights[:, None]
        centre = np.add.reduceat(weights[:, None] * offsets, starts)[rows]
        spread = offsets - centre
        moments = np.add.reduceat(weights[:, None, None] * spread[:, :, None] * spread[:, None, :], starts)
        inverse = _damped_inverse(moments)
        slopes = weights[:, None] * np.einsum("nij,nj->ni", inverse[rows], spread)
        value = weights - np.einsum("nd,nd->n", slopes, centre)
        if self.centred:
            value[self.indices == rows] -= 1
        return np.column_stack([value, slopes])

    def matrices(self) -> list[sparse.csr_array]:
        """Return a matrix for each column of `values`, outputs by inputs."""
        shape = self.outputs, self.inputs
        return [sparse.csr_array((column.copy(), self.indices, self.indptr), shape) for column in self.values.T]

    def to_arrays(self) -> dict[str, Any]:
        stored = {
            "sizes": np.diff(self.indptr).astype(np.int32),
            "steps": np.diff(self.indices, prepend=np.int32(0)),  # small numbers, which compress well
            "offsets": self.offsets,
            "order": self.order,
            "inputs": self.inputs,
            "degree": self.degree,
            "centred": bool(self.centred),
        }
        if self.given is not None:
            stored["given"] = self.given
        return stored

    @classmethod
    def from_arrays(cls, stored: dict[str, Any]) -> Self:
        indptr = np.concatenate([[0], np.cumsum(stored["sizes"], dtype=np.int64)])
        indices = np.cumsum(stored["steps"], dtype=np.int32)
        shape = len(indptr) - 1, stored["inputs"]
        sparse.csr_array((stored["offsets"][:, 0], indices, indptr), shape).check_format(full_check=True)
        if not np.array_equal(np.sort(stored["order"]), np.arange(shape[0])):
            raise ValueError("the order of a stencil does not list its nodes.")
        rest = {name: stored[name] for name in ("offsets", "order", "inputs", "degree", "centred")}
        return cls(indptr, indices, **rest, given=stored.get("given"))


def _damped_inverse(moments: np.ndarray) -> np.ndarray:
    """Invert each matrix of second moments, but fade smoothly to zero in the directions that are flat."""
    variances, axes = np.linalg.eigh(moments)
    floor = np.maximum(_FLAT * variances[:, -1:], _LEAST_VARIANCE)
    inverses = variances**3 / (variances**4 + floor**4)
    return np.einsum("nij,nj,nkj->nik", axes, inverses, axes)


def _search(inputs: np.ndarray, outputs: np.ndarray, radii: np.ndarray, metric: Any) -> sparse.csr_array:
    """Return which inputs lie within each output's radius, from one search for each distinct radius."""
    rows = []
    parts = []
    for radius in np.unique(radii):
        alike = np.flatnonzero(radii == radius)
        indptr, indices = metric.neighbours(outputs[alike], inputs, radius)
        rows.append(alike)
        parts.append(sparse.csr_array((np.ones(len(indices), bool), indices, indptr), (len(alike), len(inputs))))
    return _stacked(parts, rows)


def _stacked(parts: list[sparse.csr_array], rows: list[np.ndarray]) -> sparse.csr_array:
    """Return the matrix of which each of the `parts` holds some `rows`."""
    return sparse.vstack(parts, format="csr")[np.argsort(np.concatenate(rows))]
