"""The table `quantities` of a study file: numbers that follow from a surrogate's outputs."""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fem import Dataset, FESpace
from fem.formats.table import key
from fem.output import Output
from fem.times import interpolation, slack

from ..campaign.section import Section, choices
from ..trust.quantity import Quantity
from .components import MAGNITUDE, Pick, picks_of

_OPERATIONS = ("max", "min", "mean", "integral", "value")
_EXAMPLE = '{ max = "stress" }'


@dataclass(frozen=True, eq=False)
class Measure:
    """How one number follows from one `output`.

    Attributes:
        operation: over the places and the steps that are left.
        component: the name of what `pick` takes of the components; empty if there is only one.
        over: the name of a boundary or a region, if it is not taken over the whole mesh.
        at: a point, if it is taken there.
        instant: the weights of the steps that give the one time asked for, if any is.
        durations: the time that each step stands for. A steady output, or an instant, has the one duration 1.
    """

    output: str
    operation: str
    component: str
    pick: Pick
    over: str | None = None
    at: tuple[float, ...] | None = None
    instant: np.ndarray | None = None
    durations: np.ndarray = field(default_factory=lambda: np.ones(1))
    _weights: WeakKeyDictionary[Any, np.ndarray] = field(default_factory=WeakKeyDictionary)  # by the space

    @property
    def quantity(self) -> Quantity:
        return Quantity(self.output, self)

    def __call__(self, values: np.ndarray, space: Any) -> np.ndarray:
        """The number for each sample of `(samples, steps, dim)` values in `space`."""
        values = _by_node(self._in_time(values), space)
        needs_weights = self.at or self.over or self.operation not in ("max", "min")
        weights = self._weights_in(space) if space is not None and needs_weights else np.ones(1)
        if self.at or self.over:
            inside = np.flatnonzero(weights)
            values = values[:, :, inside]
            weights = weights[inside]
        if self.at:  # a length or an invariant is that of the components at the point
            values = (weights @ values)[:, :, None]
            weights = np.ones(1)

        scalars = self.pick(values)
        if self.operation == "max":
            return scalars.max(axis=(1, 2))
        if self.operation == "min":
            return scalars.min(axis=(1, 2))
        integral = scalars @ weights @ self.durations
        return integral if self.operation == "integral" else integral / (weights.sum() * self.durations.sum())

    def scalar_field(self, values: np.ndarray, space: Any) -> np.ndarray:
        """The picked component at each node, `(samples, nodes)`: at the time asked for, or else at the last."""
        return self.pick(_by_node(self._in_time(values)[:, -1:], space))[:, 0]

    def _in_time(self, values: np.ndarray) -> np.ndarray:
        if self.instant is None:
            return values
        steps = np.flatnonzero(self.instant)
        return np.einsum("t,std->sd", self.instant[steps], values[:, steps])[:, None]

    def _weights_in(self, space: FESpace) -> np.ndarray:
        """For each node its function's value at the point, or else its integral."""
        if space not in self._weights:
            at_point = space.evaluation_matrix([self.at]).toarray()[0, :: space.components] if self.at else None
            self._weights[space] = _integrals_of_basis(space, self.over) if at_point is None else at_point
        return self._weights[space]


def measures_of(study: Section, known: Dataset, times: np.ndarray | None) -> dict[str, Measure]:
    """Those of the outputs that are one number, and those that the file defines. `times` are the surrogate's."""
    outputs = {output.name: output for output in known.output_parts}
    numbers = [output for output in outputs.values() if not output.space and output.dim == 1 and output.times is None]
    measures = {output.name: whole(output, "value") for output in numbers}
    section = study.table("quantities")
    for name in section.keys:
        measures[name] = _measure(section.table(name, _EXAMPLE), outputs, times)
    return measures


def whole(output: Output, operation: str) -> Measure:
    """An operation on all of an output: on its one component, or else on the length of its components."""
    picks = _picks(output)
    return Measure(output.name, operation, *((MAGNITUDE, picks[MAGNITUDE]) if "1" in picks else ("", picks["0"])))


def _measure(section: Section, outputs: dict[str, Output], times: np.ndarray | None) -> Measure:
    section.allow([*_OPERATIONS, "over", "at", "time"])
    operation = section.one_of(_OPERATIONS)
    output, component = _output_and_component(section, operation, outputs)
    plain = whole(output, operation)
    pick = _picks(output)[component] if component else plain.pick
    over, at = _place(section, operation, output)
    instant, durations = _when(section, operation, None if output.times is None else times)
    return Measure(output.name, operation, component or plain.component, pick, over, at, instant, durations)


def _output_and_component(section: Section, operation: str, outputs: dict[str, Output]) -> tuple[Output, str]:
    """What `stress` or `stress:von_mises` names. An output's own name may hold a colon, or end in a unit."""
    text = section.text(operation)
    called = {key(name): output for name, output in outputs.items()}
    name, _, component = text.rpartition(":")
    if text in outputs or key(text) in called or not name:
        name, component = text, ""
    output = outputs.get(name) or called.get(key(name))
    if output is None:
        section.refuse(operation, f"names {name!r}, which is no output. {choices(name, list(outputs))}")
    picks = _picks(output)
    if component and component not in picks:
        words = [each for each in picks if not each.isdigit()]
        offer = choices(component, [*words, *(each for each in picks if each.isdigit())])
        section.refuse(operation, f"asks for {component!r}, which {name!r} does not have. {offer}")
    return output, component


def _picks(output: Output) -> dict[str, Pick]:
    axes = output.space.mesh.points.shape[1] if output.space else 0
    return picks_of(_by_node(output.values[0].reshape(1, output.steps, -1), output.space), axes, output.component_names)


def _place(section: Section, operation: str, output: Output) -> tuple[str | None, tuple[float, ...] | None]:
    """The name of a part of the mesh, or a point, or neither."""
    if output.space is None:
        for name in {"over", "at"} & set(section.keys):
            section.refuse(name, f"needs a field, but {output.name!r} is plain numbers. Leave it out.")
        return None, None
    mesh = output.space.mesh
    if operation != "value" and "at" not in section:
        valid = [*mesh.boundaries, *mesh.regions]
        if "over" in section and section.text("over") not in valid:
            offer = choices(section.text("over"), valid)
            section.refuse("over", f"names no boundary or region of the mesh. {offer}")
        return section.values.get("over"), None
    if "over" in section:
        section.refuse("over", "has no meaning at a point. Leave it out.")
    axes = mesh.points.shape[1]
    point = section.numbers("at", f"a point, such as {[0] * axes}", {axes, 3})
    if any(point[axes:]):
        section.expected("at", f"a point with {axes} coordinates")
    for sample in range(1 if output.meshes is None else len(output)):
        space = output.space_of(sample)
        try:
            space.evaluate(np.zeros(space.dim), [point[:axes]])
        except ValueError:
            ends = zip(space.mesh.points.min(axis=0), space.mesh.points.max(axis=0), strict=True)
            box = ", ".join(f"{low:g} to {high:g}" for low, high in ends)
            which = "the mesh" if output.meshes is None else "every run's mesh"
            section.expected("at", f"a point in {which}, within {box}")
    return None, tuple(point[:axes])


def _when(section: Section, operation: str, times: np.ndarray | None) -> tuple[np.ndarray | None, np.ndarray]:
    """The weights of the steps that give one instant, if one is asked for, and the durations of the steps left."""
    if times is None:
        if "time" in section:
            section.refuse("time", "is given, but the output is steady. Leave it out.")
        return None, np.ones(1)
    span = f"a time from {times[0]:g} to {times[-1]:g}"
    if section.values.get("time", "all") == "all":
        if operation == "value":
            section.expected("time", f"{span}; or ask for `max`, `min` or `mean`, which cover all times")
        gaps = np.diff(times, prepend=times[0], append=times[-1])
        return None, (gaps[:-1] + gaps[1:]) / 2
    time = section.number("time")
    if not times[0] - slack(times) <= time <= times[-1] + slack(times):
        section.expected("time", span)
    instant = interpolation(times, np.clip([time], times[0], times[-1])) @ np.eye(len(times))
    return instant[0], np.ones(1)


def _by_node(values: np.ndarray, space: Any) -> np.ndarray:
    """As `(samples, steps, nodes, components)`. Plain numbers are the components of one node."""
    return values.reshape(*values.shape[:2], -1, values.shape[2] if space is None else space.components)


def _integrals_of_basis(space: FESpace, over: str | None) -> np.ndarray:
    """The integral of each node's function over the mesh, or over a part of it."""
    mesh = space.mesh
    scalar = FESpace(mesh, space.degree, 1, space.bubble)
    if over is None:
        return scalar.mass_matrix.sum(axis=1)
    if over not in mesh.regions:
        return scalar.boundary_mass_matrix(over).sum(axis=1)
    rule = scalar.quadrature(space.degree + (mesh.dim + 1) * space.bubble + 1)
    weights = np.zeros_like(rule.weights).reshape(len(mesh.cells), -1)
    weights[mesh.regions[over]] = rule.weights.reshape(weights.shape)[mesh.regions[over]]
    return rule.values.T @ weights.ravel()
