"""What a node sees of a field: the values at the nearest sites, and farther away the means of ever larger groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse

from keras_minn.domain.pattern import spatial_order

_GROUP = 4  # sites of one level make a site of the next; a power of two, as the spatial order needs
_SEEN_GROUPS = 32  # on each coarse level, so the coarsest has no more
_OVERLAP = 8  # groups that share a site
_LEAST_SHARE = 1e-6  # which a site has in each of them, even if they are all equally far


@dataclass(frozen=True, eq=False)
class Surroundings:
    """A field with so many `components` at each of its `sites`, which are coordinates.

    Its *features* are its own values, and then the groups' means, level after level.
    """

    sites: np.ndarray
    components: int

    @cached_property
    def _means(self) -> list[sparse.csr_array]:
        """For each coarse level, the matrix from the sites to the means of its groups."""
        count = len(self.sites)
        places = np.argsort(spatial_order(self.sites))
        levels = []
        size = 1
        while count > _SEEN_GROUPS * size:
            size *= _GROUP
            groups = places // size
            sharp = sparse.csr_array((1 / np.bincount(groups)[groups], (groups, np.arange(count))))
            levels.append(_smooth_means(self.sites, sharp @ self.sites))
        return levels

    @cached_property
    def _trees(self) -> list["scipy.spatial.cKDTree"]:
        return [scipy.spatial.cKDTree(sites) for sites in (self.sites, *(each @ self.sites for each in self._means))]

    @cached_property
    def pooling(self) -> sparse.csc_array:
        """The matrix that takes a row of the field's values to the groups' means."""
        means = sparse.vstack([sparse.csr_array((0, len(self.sites))), *self._means])
        return sparse.csc_array(sparse.kron(means.T, sparse.eye_array(self.components), "csc"), dtype=np.float32)

    def nodes(self, far: bool) -> np.ndarray:
        """The coordinates of each feature. Those of the means are included if the `far` field is."""
        trees = self._trees if far else self._trees[:1]
        return np.repeat(np.vstack([tree.data for tree in trees]), self.components, axis=0)

    def width(self, count: int, far: bool) -> int:
        """How many features a node sees."""
        groups = sum(min(_SEEN_GROUPS, tree.n) for tree in self._trees[1:]) if far else 0
        return self.components * (min(count, len(self.sites)) + groups)

    def seen_from(self, points: np.ndarray, count: int, decay: float, far: float) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the features that it sees, and how large their weights are expected to be.

        That size is one for the farthest of its `count` sites, and `exp(decay)` for the nearest. For a group it is
        `far` for each site that it has on the first coarse level, and half as much on each further one.
        """
        distances, nearest = _query(self._trees[0], points, count)
        beyond = distances - distances[:, :1]
        reach = np.maximum(beyond[:, -1:], np.finfo(float).tiny)
        sites = [nearest]
        sizes = [np.exp(decay * (1 - beyond / reach))]
        first = len(self.sites)
        size = far * _GROUP
        for tree in self._trees[1:] if far else []:
            groups = _query(tree, points, _SEEN_GROUPS)[1]
            sites.append(first + groups)
            sizes.append(np.full(groups.shape, size))
            first += tree.n
            size *= _GROUP / 2
        features = self.components * np.hstack(sites)[:, :, None] + np.arange(self.components)
        return features.reshape(len(points), -1), np.repeat(np.hstack(sizes), self.components, axis=1)


def _smooth_means(sites: np.ndarray, centres: np.ndarray) -> sparse.csr_array:
    """The matrix of weighted means around the centres. They overlap, so that their sums can follow a smooth kernel."""
    distances, nearest = _query(scipy.spatial.cKDTree(centres), sites, _OVERLAP + 1)
    reach = np.maximum(distances[:, -1:], np.finfo(float).tiny)
    shares = (1 - (distances / reach) ** 2) ** 2 + _LEAST_SHARE
    shares /= shares.sum(axis=1, keepdims=True)
    columns = np.repeat(np.arange(len(sites)), nearest.shape[1])
    sums = sparse.csr_array((shares.ravel(), (nearest.ravel(), columns)), (len(centres), len(sites)))
    return sparse.csr_array(sparse.diags_array(1 / np.maximum(sums.sum(axis=1), _LEAST_SHARE)) @ sums)


def _query(tree: "scipy.spatial.cKDTree", points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    distances, sites = tree.query(points, min(count, tree.n))
    return distances.reshape(len(points), -1), sites.reshape(len(points), -1)
