"""The inputs as few numbers: parameters as they are, fields and load histories by their POD coefficients."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import sparse

from keras_minn.networks import graph
from keras_minn.networks.encoder import Modes
from keras_minn.numerics.basis import MOST_MODES, projected
from keras_minn.numerics.pod import POD
from keras_minn.search.training_set import TrainingSet

_TOLERANCE = 1e-3  # of a field's variation; a regression learns nothing from fainter modes
PARAMETER = -1  # in place of a rank


@dataclass(frozen=True, eq=False)
class Reduction:
    """`z = (x - centre) @ matrix`.

    Attributes:
        part: for each column of `z`, the place of the input that it comes from.
        rank: its place among that input's modes, or `PARAMETER`.
        source: the operation that gives `x`.
    """

    centre: np.ndarray
    matrix: np.ndarray
    part: np.ndarray
    rank: np.ndarray
    z: np.ndarray
    source: graph.Operation

    def describe(self, columns: np.ndarray) -> graph.Affine:
        """The operation that gives these columns of `z`."""
        return graph.Affine((self.source,), self.matrix[:, columns].astype(np.float32), centre=self.centre)


def reduction_of(samples: TrainingSet) -> Reduction:
    return samples.remembered(Reduction, lambda: _new_reduction(samples))


def modes_of(samples: TrainingSet, place: int) -> Modes:
    """The POD of a field or a history, scaled so that its coefficients together have a variance of one."""
    return samples.remembered((Modes, place), lambda: _new_modes(samples, place))


def _new_modes(samples: TrainingSet, place: int) -> Modes:
    variable = samples.source.inputs[place]
    space = variable.space
    mass = None
    if space is not None:
        mass = sparse.csr_array(sparse.block_diag([space.mass_matrix / space.mesh.measure] * variable.steps))
    basis = POD(mass, samples.input_values(place, samples.plan.basis_samples), MOST_MODES, _TOLERANCE)
    return Modes(place, basis.mean, basis._duals.T / np.linalg.norm(basis.deviations))


def _new_reduction(samples: TrainingSet) -> Reduction:
    parts = []
    ranks = []
    for place, variable in enumerate(samples.source.inputs):
        if variable.is_field or variable.has_steps:
            parts.append(modes_of(samples, place))
            ranks.append(np.arange(parts[-1].matrix.shape[1]))
        else:
            parts.append(Modes(place, np.zeros(variable.components), np.eye(variable.components)))
            ranks.append(np.full(variable.components, PARAMETER))
    centre = np.concatenate([each.centre for each in parts])
    matrix = scipy.linalg.block_diag(*(each.matrix for each in parts))
    places = np.repeat(np.arange(len(ranks)), [len(rank) for rank in ranks])
    z = projected(samples.x, centre, matrix)
    return Reduction(centre, matrix, places, np.concatenate(ranks), z, samples.x_graph)
