"""Gaussian random fields, sampled by a truncated Karhunen-Loeve expansion.

The covariance is approximated from its columns at a few hundred well-spread nodes (Nystrom's method), so
time and memory grow linearly with the mesh. The modes are then orthonormal in the mass inner product.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from fem._seeds import generators
from fem.checks import integer
from fem.distance import Euclidean, Metric
from fem.space import FESpace

_MOST_ENTRIES = 120_000_000  # of the covariance's columns: a gigabyte
_MOST_LANDMARKS = 3200  # the dense eigenproblem costs the cube of this
_FEWEST_LANDMARKS = 400
_LANDMARKS_PER_MODE = 4
_SPARE_MODES = 16  # so that a repeated eigenvalue at the cut keeps all its modes while their basis is fixed
_RESOLUTION = 0.01  # of the least variance that is kept
_UNCORRELATED = 1e-6  # of the variance
_BLOCK_VALUES = 1 << 19  # distances at a time
_GRAM_ROWS = 64  # at a time, which bounds the memory
_ROOT_COLUMNS = 4096  # likewise


class GaussianField:
    """A Gaussian field of mean zero on a finite element space.

    >>> V = fem.FESpace(fem.Mesh.grid(5, 5))
    >>> fem.GaussianField(V, lambda r: np.exp(-(r**2)), modes=10).sample(3).shape
    (3, 25)

    It keeps the leading Karhunen-Loeve modes in the L2 inner product. It reads the covariance at 400 or more nodes,
    adds nodes until the kept variances are resolved to about 1%, and warns if 3,200 nodes or a gigabyte do not suffice.

    Args:
        space: where samples live. The components of a vector space are independent.
        covariance: a function from an array of distances to as many covariances.
        modes: how many leading modes to keep. Modes of negative or negligible variance are dropped,
            so there may be fewer.
        metric: the distance; Euclidean by default.

    Attributes:
        eigenvalues: the variance of each mode, descending.
        eigenfunctions: a row for each mode, of unit L2 norm, with a value for each node of one component.
    """

    def __init__(
        self,
        space: FESpace,
        covariance: Callable[[np.ndarray], np.ndarray],
        modes: int,
        metric: Metric | None = None,
    ) -> None:
        integer(modes, "modes", 1)
        if not callable(covariance):
            raise ValueError("The covariance must be a function of distance, such as lambda r: np.exp(-r**2).")
        self.space = space
        step = space.components
        nodes = space.nodes[::step]
        mass = sparse.csr_array(space.mass_matrix)[::step, ::step]
        with threadpool_limits(1):  # BLAS rounds differently with each number of threads
            values, vectors = _expand(nodes, mass, covariance, metric or Euclidean(), modes)
            self.eigenvalues = values[:modes]
            self.eigenfunctions = np.ascontiguousarray(_fix_bases(values, vectors, mass).T[:modes])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One sample, of shape `(space.dim,)`."""
        noise = rng.standard_normal((self.space.components, len(self.eigenvalues)))
        # einsum stays clear of BLAS, and so of its threads.
        parts = [np.einsum("m,mn->n", row, self.eigenfunctions) for row in noise * np.sqrt(self.eigenvalues)]
        return np.column_stack(parts).ravel()

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """`n` samples, a row each. A larger `n` with the same seed begins with the same rows."""
        samples = np.empty((integer(n, "n", 0), self.space.dim))
        for row, rng in zip(samples, generators(seed, range(n)), strict=True):
            row[:] = self.draw(rng)
        return samples


def _expand(
    nodes: np.ndarray, mass: sparse.csr_array, covariance: Callable, metric: Metric, modes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalues and modes (as columns), with some to spare."""

    def evaluate(distances: np.ndarray) -> np.ndarray:
        apart = np.isinf(distances)  # separate pieces of a mesh are independent
        values = np.asarray(covariance(np.where(apart, 0.0, distances)), dtype=float)
        if values.shape != distances.shape or not np.isfinite(values).all():
            raise ValueError("The covariance must map an array of distances to as many finite numbers.")
        return np.where(apart, 0.0, values)

    variance = evaluate(np.zeros(1))[0]
    if variance <= 0:
        raise ValueError(f"The covariance at distance 0 is a variance and must be positive, not {variance}.")
    trials = np.linspace(0, 10 * np.linalg.norm(np.ptp(nodes, axis=0)), 2001)
    correlated = abs(evaluate(trials)) > _UNCORRELATED * variance
    far = trials[correlated][-1] + trials[1]  # no exact distance matters beyond
    size = len(nodes)

    def columns_at(landmarks: np.ndarray) -> np.ndarray:
        columns = np.empty((len(landmarks), size))
        step = max(1, _BLOCK_VALUES // size)
        for start in range(0, len(landmarks), step):
            distances = metric._table(nodes[landmarks[start : start + step]], nodes, far)
            columns[start : start + step] = evaluate(distances)
        return columns

    count = min(size, max(_FEWEST_LANDMARKS, _LANDMARKS_PER_MODE * modes))
    most = min(size, _MOST_LANDMARKS, _MOST_ENTRIES // size)
    while True:
        landmarks = _spread(nodes, count)
        root = _square_root(columns_at(landmarks), landmarks)
        gram = np.hstack([root @ (mass @ root[i : i + _GRAM_ROWS].T) for i in range(0, len(root), _GRAM_ROWS)])
        values, vectors = np.linalg.eigh(gram)
        above_rounding = np.flatnonzero(values > 1e-13 * values[-1])
        kept = above_rounding[::-1][: modes + _SPARE_MODES]
        # The variance that the landmarks miss is spread over about as many modes again.
        missed = np.average(variance - np.einsum("kn,kn->n", root, root), weights=mass.diagonal())
        least_kept = values[kept[:modes][-1]]
        allowed = _RESOLUTION * least_kept + 1e-12 * values[-1]
        resolved = count == size or missed * mass.sum() / count <= allowed
        if resolved or count >= most:
            break
        count = min(2 * count, most)
    if not resolved:
        warnings.warn(
            f"The covariance varies on a scale finer than {count} of this mesh's {size} nodes resolve, "
            "so variances may be too low. Use a smoother covariance, fewer modes or a coarser mesh.",
            stacklevel=3,
        )
    return values[kept], root.T @ (vectors[:, kept] / np.sqrt(values[kept]))


def _spread(nodes: np.ndarray, count: int) -> np.ndarray:
    """Indices of `count` nodes, each the farthest from those before it."""
    if count == len(nodes):
        return np.arange(count)
    axes = np.ascontiguousarray(nodes.T)
    gaps = np.full(len(nodes), np.inf)
    chosen = [0]
    while len(chosen) < count:
        np.minimum(gaps, sum((axis - axis[chosen[-1]]) ** 2 for axis in axes), out=gaps)
        chosen.append(int(np.argmax(gaps >= gaps.max() * (1 - 1e-9))))  # ties go to the first
    return np.array(chosen)


def _square_root(columns: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """A matrix `R` with `R.T @ R` near the positive part of the covariance. Overwrites `columns`."""
    values, vectors = np.linalg.eigh(columns[:, landmarks])
    kept = values > 1e-14 * values[-1]
    weights = (vectors[:, kept] / np.sqrt(values[kept])).T
    root = columns[: len(weights)]
    for start in range(0, columns.shape[1], _ROOT_COLUMNS):
        part = slice(start, start + _ROOT_COLUMNS)
        root[:, part] = weights @ columns[:, part]
    # If the covariance is indefinite, weak modes can blow up between the landmarks.
    growth = np.einsum("kn,kn->k", root, root) / values[kept] * len(landmarks) / root.shape[1]
    root[(values[kept] < -2 * values[0]) & (growth > 2)] = 0
    return root


def _fix_bases(values: np.ndarray, vectors: np.ndarray, mass: sparse.csr_array) -> np.ndarray:
    """Choose each mode's sign, and each repeated eigenvalue's basis, by a rule that rounding cannot upset."""
    is_new_value = values[1:] < values[:-1] * (1 - 1e-8)
    groups = np.split(np.arange(len(values)), np.flatnonzero(is_new_value) + 1)
    probes = mass @ np.random.default_rng(0).standard_normal((max(map(len, groups)), len(vectors))).T
    for group in groups:
        turn, triangle = np.linalg.qr(vectors[:, group].T @ probes[:, : len(group)])
        vectors[:, group] = vectors[:, group] @ (turn * np.copysign(1, np.diag(triangle)))
    return vectors
