"""A field on a large mesh as a few numbers, so that the cost of a search does not grow with the mesh.

So many runs span at most so many fields. Their coordinates in an orthonormal basis of those lose nothing, and keep all
distances. The norm is that of the lumped mass matrix, which serves to choose a model; reported errors do not use it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem.output import large_offset
from fem.samples import Sample, Samples, Shapes, Variable
from fem.space import node_shares
from keras_minn.networks import graph
from keras_minn.networks.model import FromTable, Part
from keras_minn.numerics.pod import ROUNDING
from keras_minn.search.statistics import extremes_of_all

_FEWEST_SITES = 50_000
_SECONDS_A_SITE = 4e-3  # that a U-net needs to catch up with a regression: some 4,000 passes of a sample
_MOST_RUNS = 1000  # the cost grows with their square
_VALUES_AT_ONCE = 500_000  # in float64, so that they stay in the cache
_NEGLIGIBLE = 0.1  # of a model's error. Dropping modes that hold less adds half a percent to it.


def is_worth_projecting(samples: Samples, variable: Variable, seconds: float) -> bool:
    """Whether this is a steady field of plain parameters, on a mesh too large for a U-net to learn in the time."""
    if samples.shapes is not Shapes.ONE or variable.has_steps or len(samples) > _MOST_RUNS:
        return False
    from_parameters = not any(each.is_field for each in samples.inputs)
    return from_parameters and variable.sites(None) >= max(_FEWEST_SITES, seconds / _SECONDS_A_SITE)


class Projected(Samples):
    """The `source` with its one output as coordinates, in the basis of its `leading` samples or else of all.

    The last coordinate is the same in every sample. It is what the basis misses of the mean, so that norms are kept.
    """

    def __init__(self, source: Samples, leading: int | None = None) -> None:
        (variable,) = source.outputs
        self._source = source
        self._samples = [replace(sample, outputs=()) for sample in source.only(())]
        self._fields = [_compact(sample.outputs[0], variable) for sample in source]
        self._leading = leading or len(source)
        self._mean = np.zeros(len(self._fields[0]))
        for field in self._fields[: self._leading]:
            self._mean += field
        self._mean /= self._leading

        gram = self._gram(variable)
        self._weights = _orthonormal_weights(gram[: self._leading, : self._leading])
        along_modes = gram[:, : self._leading] @ self._weights
        self._deviations = along_modes[:-1]
        self._centre = along_modes[-1]
        rest = np.sqrt(max(gram[-1, -1] - self._centre @ self._centre, 0))
        self._coordinates = np.c_[self._centre + self._deviations, np.full(len(source), rest)]
        numbers = Variable(variable.name, self._leading + 1, stands_for=variable)
        super().__init__(source.inputs, [numbers], source.meshes)

    def __getitem__(self, index: int) -> Sample:
        return replace(self._samples[index], outputs=(self._coordinates[index][None, None],))

    def restored(self, part: Part, error: float) -> FromTable:
        """The part that gives the field, from one that gives its coordinates with this relative error."""
        assert isinstance(part, FromTable)
        (coordinates,) = part.operations
        count = self._modes_needed(error)
        modes = np.empty((count, len(self._mean)), np.float32)
        for columns, deviations in self._blocks():
            modes[:, columns] = self._weights[:, :count].T @ deviations[: self._leading]
        kept = graph.columns(coordinates, np.arange(count))
        return FromTable([graph.Affine((kept,), modes, self._mean, self._centre[:count])])

    def _gram(self, variable: Variable) -> np.ndarray:
        """The inner products of each sample's deviation from the mean and, last, of the mean without any offset."""
        roots = np.sqrt(node_shares(variable.space)).repeat(variable.components)
        offset = None if variable.is_logarithm else large_offset(*extremes_of_all(self._source, 0))
        mean = self._mean if offset is None else self._mean - np.resize(offset, len(self._mean))
        gram = np.zeros((len(self._fields) + 1,) * 2)
        for columns, deviations in self._blocks():
            block = np.vstack([deviations, mean[columns]])
            block *= roots[columns]
            gram += block @ block.T
        return gram

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Some columns at a time, and all samples' deviations from the mean there."""
        size = _VALUES_AT_ONCE // len(self._fields)
        for start in range(0, len(self._mean), size):
            columns = slice(start, start + size)
            yield columns, np.array([field[columns] for field in self._fields]) - self._mean[columns]

    def _modes_needed(self, error: float) -> int:
        is_logarithm = self._source.outputs[0].is_logarithm
        sizes = np.linalg.norm(self._coordinates, axis=1)
        sizes = np.ones(len(sizes)) if is_logarithm or not sizes.any() else np.where(sizes > 0, sizes, sizes.mean())
        from_each_on = np.sqrt(np.cumsum(self._deviations[:, ::-1] ** 2, axis=1)[:, ::-1])
        missed = (from_each_on / sizes[:, None]).mean(axis=0)
        return max(1, int(np.count_nonzero(missed > _NEGLIGIBLE * error)))


def in_full(part: Part, samples: Samples, error: float) -> Part:
    """The part that gives the outputs themselves, from one that has learnt these samples with this error."""
    return samples.restored(part, error) if isinstance(samples, Projected) else part


def _compact(values: np.ndarray, variable: Variable) -> np.ndarray:
    """A sample's values as one row. Raw values are not copied, and logarithms need no more than float32."""
    return values.ravel().astype(np.float32) if variable.is_logarithm else values.ravel()


def _orthonormal_weights(gram: np.ndarray) -> np.ndarray:
    """A column for each mode, strongest first, with each sample's weight in it. Modes of mere rounding are zero."""
    energies, vectors = np.linalg.eigh(gram)
    energies = energies[::-1]
    vectors = vectors[:, ::-1]
    # The solver's signs are arbitrary, and a checkpoint needs the same coordinates again.
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))])
    is_real = energies > ROUNDING * energies.sum()
    return vectors * signs / np.sqrt(np.where(is_real, energies, np.inf))
