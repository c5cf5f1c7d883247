"""What every candidate learns from: the samples, free of units, split into training and validation."""

import copy
import math
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
from scipy import sparse

import fem
from keras_minn.models.auto.grid import Grid
from keras_minn.models.samples import held_out
from keras_minn.pod import POD

_VALIDATION_SHARE = 0.12
_MOST_VALIDATION = 120
_MOST_FOR_BASES = 1000  # samples; the cost of a basis grows with their square
_MOST_MODES = 500
_ROUNDING = 1e-6  # of float32 data, and so the least variation that is worth a mode


class Task:
    """`x` and `y` are the inputs and outputs, shifted and scaled. Errors are relative to the raw outputs.

    Rows are shuffled, with those for validation last, so any leading rows are a fair sample. `x` comes from the
    logarithm of each input column whose entry in `floors` is positive.
    """

    def __init__(self, data: fem.Dataset, seed: int, time_budget: float) -> None:
        self.parts, self.space, self.seed, self.time_budget = data.input_parts, data.output_space, seed, time_budget
        held = held_out(len(data), min(_MOST_VALIDATION, math.ceil(_VALIDATION_SHARE * len(data))), seed)
        self.rows = np.concatenate(
            [np.random.default_rng(seed).permutation(np.flatnonzero(~held)), np.flatnonzero(held)]
        )
        self.count = int(np.count_nonzero(~held))
        self.validation = slice(self.count, None)
        self._take_inputs(data.inputs, np.zeros(data.inputs.shape[1]))

        y = data.outputs[self.rows]
        self.y_mean, scales = _statistics(y[: self.count], self.space)
        self.y_scale = float(scales.max())  # one for all components, which keeps the norm
        self.y = _shifted(y, self.y_mean, self.y_scale)

        low, high = y.min(axis=0), y.max(axis=0)
        # Solvers leave rounding on the dofs that they fix.
        noise = 4 * np.finfo(y.dtype).eps * np.maximum(np.abs(low), np.abs(high)) + 1e-10 * scales
        self.fixed = np.flatnonzero(high - low <= noise)
        self.fixed_values = np.median(y[:, self.fixed], axis=0)
        self.free = np.ones(y.shape[1], np.float32)
        self.free[self.fixed] = 0
        self.regressions: list[Any] = []  # the candidates that others can build on
        self.mass = unit_mass(self.space)
        self.norms = np.concatenate(
            [self.norm(y[at : at + 64] / np.float64(self.y_scale)) for at in range(0, len(y), 64)]
        )

    def with_logarithms(self, inputs: np.ndarray, floors: np.ndarray) -> Self:
        other = copy.copy(self)
        vars(other).pop("reduction", None)
        other._take_inputs(inputs, floors)
        return other

    def _take_inputs(self, inputs: np.ndarray, floors: np.ndarray) -> None:
        x = inputs[self.rows]
        np.log(x, out=x, where=floors > 0)
        statistics = [_statistics(x[: self.count, part.columns], part.space) for part in self.parts]
        self.x_mean, self.x_scale = (np.concatenate(values) for values in zip(*statistics, strict=True))
        self.x, self.floors = _shifted(x, self.x_mean, self.x_scale), floors

    def norm(self, u: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("ij,ji->i", u, self.mass @ u.T).clip(0))

    def residuals(self, predictions: np.ndarray) -> np.ndarray:
        """Of predictions for the validation samples, relative to each sample's norm."""
        return (predictions - self.y[self.validation]) * self.free / self.norms[self.validation, None]

    def error(self, predictions: np.ndarray) -> float:
        """The mean relative L2 error on the validation samples; infinite if a prediction is not finite."""
        with np.errstate(all="ignore"):
            error = float(self.norm(self.residuals(predictions)).mean())
        return error if math.isfinite(error) else math.inf

    @cached_property
    def basis(self) -> POD:
        """Of the training outputs."""
        return POD(self.mass, self.y[: self._basis_samples], _MOST_MODES, 10 * _ROUNDING)

    @cached_property
    def coefficients(self) -> np.ndarray:
        return _product(self.y, self.basis.mean, self.basis._duals.T)

    @cached_property
    def reduction(self) -> "Reduction":
        return Reduction(self)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.space, self.y[: min(self.count, 64)])

    @property
    def _basis_samples(self) -> int:
        # A twentieth of the budget, at a slow ten billion operations a second.
        affordable = math.sqrt(self.time_budget * 5e8 / (3 * (self.x.shape[1] + self.y.shape[1])))
        return min(self.count, _MOST_FOR_BASES, max(50, int(affordable)))


class Reduction:
    """The inputs as few numbers, `z = (x - centre) @ matrix`: parameters as they are, fields by their POD.

    `part` says which input each column of `z` comes from, and `rank` its place among that field's modes, or -1.
    """

    def __init__(self, task: Task) -> None:
        centres, blocks, ranks = [], [], []
        for part in task.parts:
            x = task.x[: task._basis_samples, part.columns]
            if part.space is None:
                centres.append(np.zeros(x.shape[1]))
                blocks.append(np.eye(x.shape[1]))
                ranks.append(np.full(x.shape[1], -1))
            else:
                basis = POD(unit_mass(part.space), x, _MOST_MODES, 1000 * _ROUNDING)
                centres.append(basis.mean)
                blocks.append(basis._duals.T / np.linalg.norm(basis.deviations))
                ranks.append(np.arange(len(basis)))
        self.centre, self.matrix = np.concatenate(centres), scipy.linalg.block_diag(*blocks)
        self.rank = np.concatenate(ranks)
        self.part = np.repeat(np.arange(len(ranks)), [len(rank) for rank in ranks])
        self.z = _product(task.x, self.centre, self.matrix)


def unit_mass(space: fem.FESpace) -> sparse.csr_array:
    """The mass matrix, as if the domain had measure one."""
    return sparse.csr_array(space.mass_matrix / space.mesh.measure)


def _statistics(values: np.ndarray, space: fem.FESpace | None) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a scale for each column: its own for a parameter, its component's for a field.

    Nodes share them, so that a local law reads the same everywhere.
    """
    groups = values.shape[1] if space is None else space.components
    means = values.mean(axis=0, dtype=np.float64).reshape(-1, groups)
    mean = means.mean(axis=0)
    blocks = (values[at : at + 64].reshape(-1, groups) - mean for at in range(0, len(values), 64))
    scale = np.sqrt(sum(np.einsum("ij,ij->j", block, block) for block in blocks) / (len(values) * len(means)))
    scale = np.where(scale > 1e-12 * np.abs(mean), scale, np.where(mean != 0, np.abs(mean), scale.max() or 1.0))
    return np.tile(mean, len(means)), np.tile(scale, len(means))


def _shifted(values: np.ndarray, mean: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    result = np.empty(values.shape, np.float32)
    for at in range(0, len(values), 64):
        result[at : at + 64] = (values[at : at + 64] - mean) / scale
    return result


def _product(values: np.ndarray, centre: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`(values - centre) @ matrix` in float64, without a float64 copy of all the values."""
    return np.concatenate([(values[at : at + 256] - centre) @ matrix for at in range(0, len(values), 256)])
