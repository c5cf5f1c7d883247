"""The change of basis of SOAP (Vyas et al., 2024), for each neuron by itself.

A mesh-informed layer shares no weights, so it has no matrix for `Soap` to turn. But a neuron has few weights, and its
inputs are neighbours and so nearly alike: Adam does far better in the eigenbasis of that neuron's gradient covariance.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from keras_minn.native.compiler import kernel
from keras_minn.native.team import one_blas_thread

Array = np.ndarray

WIDEST = 128  # a neuron with more weights keeps its basis
_KEPT = 0.5  # the share of a covariance that is kept at each turn


@kernel("iiffff b")
def _into(sizes: Array, places: Array, bases: Array, covariances: Array, flat: Array, work: Array, add: bool) -> None:
    first = at = 0
    for n in sizes:
        own = places[first : first + n]
        for i in range(n):
            work[i] = flat[own[i]]
        for i in range(n):
            total = np.float32(0)
            for j in range(n):
                total += bases[np.uint64(at + j)] * work[np.uint64(j)]
            flat[own[i]] = total
            if add:
                value = work[i]
                for j in range(n):
                    covariances[np.uint64(at + j)] += value * work[np.uint64(j)]
            at += n
        first += n


@kernel("iifff")
def _back(sizes: Array, places: Array, bases: Array, flat: Array, work: Array) -> None:
    first = at = 0
    for n in sizes:
        own = places[first : first + n]
        work[:n] = 0
        for i in range(n):
            value = flat[own[i]]
            for j in range(n):
                work[np.uint64(j)] += value * bases[np.uint64(at + j)]
            at += n
        for i in range(n):
            flat[own[i]] = work[i]
        first += n


class NeuronBases:
    """A basis for each neuron, with a vector in each row.

    `neurons` holds, for each, the places of its weights in a flat vector.
    """

    def __init__(self, neurons: Sequence[Array]) -> None:
        kept = sorted((places for places in neurons if len(places) <= WIDEST), key=len)
        self._sizes = np.array([len(places) for places in kept], np.int32)
        self._places = np.concatenate([np.zeros(0, int), *kept]).astype(np.int32)
        self._work = np.zeros(WIDEST, np.float32)
        entries = np.square(self._sizes, dtype=np.int64).sum()
        self.bases = np.zeros(entries, np.float32)
        self.covariances = np.zeros(entries, np.float32)
        for places, bases, _ in self._groups():
            bases[:] = np.eye(places.shape[1])

    def into(self, gradient: Array, gather: bool) -> None:
        """Express `gradient` in the bases, and if `gather`, add it to the covariances."""
        _into(self._sizes, self._places, self.bases, self.covariances, gradient, self._work, gather)

    def back(self, step: Array) -> None:
        """Take `step` from the bases back to the weights, in place."""
        _back(self._sizes, self._places, self.bases, step, self._work)

    def turn(self, first: Array, second: Array) -> None:
        """Take the covariances' eigenvectors as the bases, and carry Adam's moments over to them."""
        with one_blas_thread():
            for places, bases, covariances in self._groups():
                turned = np.linalg.eigh(covariances)[1].mT
                change = turned @ bases.mT
                first[places] = np.einsum("kij,kj->ki", change, first[places])
                second[places] = np.einsum("kij,kj->ki", change**2, second[places])
                bases[:] = turned
                covariances *= _KEPT

    def _groups(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the places, bases and covariances of all the neurons of each size."""
        sizes, counts = np.unique(self._sizes, return_counts=True)
        first_place = first_entry = 0
        for size, count in zip(sizes.tolist(), counts.tolist(), strict=True):
            places = slice(first_place, first_place + count * size)
            entries = slice(first_entry, first_entry + count * size**2)
            shape = count, size, size
            bases = self.bases[entries].reshape(shape)
            covariances = self.covariances[entries].reshape(shape)
            yield self._places[places].reshape(count, size), bases, covariances
            first_place, first_entry = places.stop, entries.stop
