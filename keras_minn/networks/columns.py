"""How the outputs that are learnt together lie in a row: step after step, and side by side within a step.

Statistics of the outputs are kept by *place*: the columns that mean the same in every sample. On one mesh each column
is a place of its own. Where each sample is meshed anew, all columns of a component are one place.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fem.mesh import Mesh
from fem.samples import Variable


@dataclass(frozen=True, eq=False)
class Columns:
    """The `variables` have the same steps. Arrays that the methods take and give have a step in their last axis."""

    variables: Sequence[Variable]

    @property
    def steps(self) -> int:
        return self.variables[0].steps

    @property
    def components(self) -> int:
        return sum(variable.components for variable in self.variables)

    @property
    def comparable(self) -> bool:
        """Whether a column means the same in every sample."""
        return are_comparable(self.variables)

    def dim(self, mesh: Mesh | None) -> int:
        """The number of columns in a step."""
        return sum(variable.dim(mesh) for variable in self.variables)

    def slices(self, mesh: Mesh | None) -> list[slice]:
        """Where each variable lies in a step."""
        return end_to_end([variable.dim(mesh) for variable in self.variables])

    def component_slices(self) -> list[slice]:
        """Where each variable lies among the components of all."""
        return end_to_end([variable.components for variable in self.variables])

    def by_component(self, values: np.ndarray, mesh: Mesh | None, reduce: Callable = np.mean) -> np.ndarray:
        """The mean of each component over its sites."""
        parts = []
        for variable, own in zip(self.variables, self.slices(mesh), strict=True):
            by_site = values[..., own].reshape(*values.shape[:-1], -1, variable.components)
            parts.append(reduce(by_site, axis=-2))
        return np.concatenate(parts, axis=-1)

    def from_components(self, values: np.ndarray, mesh: Mesh | None) -> np.ndarray:
        """Each component's value at all of its sites."""
        pairs = zip(self.variables, self.component_slices(), strict=True)
        return np.concatenate([np.tile(values[..., own], variable.sites(mesh)) for variable, own in pairs], axis=-1)

    def by_place(self, values: np.ndarray, mesh: Mesh | None, reduce: Callable = np.mean) -> np.ndarray:
        """The mean of each place over its columns."""
        return values if self.comparable else self.by_component(values, mesh, reduce)

    def from_places(self, values: np.ndarray, mesh: Mesh | None) -> np.ndarray:
        """Each place's value in all of its columns."""
        return values if self.comparable else self.from_components(values, mesh)

    def typical(self, by_place: np.ndarray) -> np.ndarray:
        """For each place, the mean over all steps and all places of its component."""
        mean = np.atleast_2d(by_place).mean(axis=0)
        return self.from_components(self.by_component(mean, None), None) if self.comparable else mean


def are_comparable(variables: Sequence[Variable]) -> bool:
    """Whether none of them lies on each sample's own mesh."""
    return all(variable.space is not None or not variable.is_field for variable in variables)


def end_to_end(widths: Sequence[int]) -> list[slice]:
    """The slices of pieces of these widths that follow each other."""
    edges = np.cumsum([0, *widths]).tolist()
    return list(map(slice, edges, edges[1:]))
