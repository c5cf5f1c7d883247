"""Runs that were solved more than once. Left out one by one, each would be predicted by its own repeat."""

import hashlib
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from fem.mesh import Mesh
from fem.samples import Sample, Samples, Shapes
from keras_minn.search.design import parameters_of
from keras_minn.search.splitting import FEWEST_SAMPLES

_SAME = 1e-4  # of a parameter's range, and of its own size: a table may round its repeats differently


def run_ids(samples: Samples) -> np.ndarray:
    """A number for each run, which depends only on its inputs and its shape."""
    ids = []
    for sample in samples:
        digest = hashlib.blake2b((sample.input_row.astype(np.float32) + np.float32(0)).tobytes(), digest_size=8)
        if samples.shapes is not Shapes.ONE and sample.mesh is not None:
            digest.update(_shape_bytes(sample.mesh))
        ids.append(int.from_bytes(digest.digest(), "little"))
    return np.array(ids, np.uint64)


def _shape_bytes(mesh: Mesh) -> bytes:
    """A mesh's points and named groups, which may be all that differs between runs."""
    groups = [each[name] for each in (mesh.boundaries, mesh.regions) for name in sorted(each)]
    return b"".join([mesh.points.tobytes(), *(np.unique(rows).astype(np.int64).tobytes() for rows in groups)])


def groups_of(samples: Samples) -> np.ndarray:
    """For each run, the number of its group of repeats. Groups are counted in the order in which they appear.

    If too few groups are left to learn from, each run is one of its own.
    """
    parameters = parameters_of(samples) if samples.shapes is Shapes.ONE else None
    keys = run_ids(samples) if parameters is None else _neighbourhoods(parameters)
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    if len(firsts) <= FEWEST_SAMPLES:
        return np.arange(len(samples))
    return np.argsort(np.argsort(firsts))[groups]


def _neighbourhoods(parameters: np.ndarray) -> np.ndarray:
    """The same label for rows that agree in every parameter."""
    rows, row_of = np.unique(parameters, axis=0, return_inverse=True)
    ranges = np.ptp(rows, axis=0)
    pairs = cKDTree(rows / np.where(ranges > 0, ranges, 1)).query_pairs(_SAME, p=np.inf, output_type="ndarray")
    first, second = rows[pairs.T]
    pairs = pairs[(np.abs(first - second) <= _SAME * np.abs(first)).all(axis=1)]
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(rows), len(rows)))
    return connected_components(links, directed=False)[1][row_of.ravel()]


def without_repeats(samples: Samples) -> Samples:
    """One sample for each group of repeats, with their mean outputs."""
    groups = groups_of(samples)
    return samples if groups.max() + 1 == len(samples) else _Averaged(samples, groups)


class _Averaged(Samples):
    def __init__(self, source: Samples, groups: np.ndarray) -> None:
        self._source = source
        self._members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
        meshes = [source.meshes[members[0]] for members in self._members]
        super().__init__(source.inputs, source.outputs, meshes, source.times, source.shapes)

    def __getitem__(self, index: int) -> Sample:
        repeats = list(self._source.take(self._members[index]))
        steps = [0 if sample.times is None else len(sample.times) for sample in repeats]
        longest = [sample for sample, own in zip(repeats, steps, strict=True) if own == max(steps)]
        outputs = tuple(np.mean(each, axis=0) for each in zip(*(sample.outputs for sample in longest), strict=True))
        return replace(longest[0], mesh=self.meshes[index], outputs=outputs)
