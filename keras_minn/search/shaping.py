"""What a search finds out about shapes that vary, before it learns any output.

Shapes that are each meshed anew may all be morphs of one reference mesh. And where there is such a mesh, the inputs may
explain its points, so that a prediction needs no mesh. Each shape is predicted from all the others to judge that.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem.morph.faults import Code, Fault, Unmorphable
from fem.morph.reference import morphing_for
from fem.samples import Sample, Samples, Shapes, Variable
from keras_minn.networks import graph as ops
from keras_minn.networks.geometry import Geometry
from keras_minn.networks.graph import Operation
from keras_minn.networks.model import FromTable
from keras_minn.networks.table import Measured, Morphed, OnReference, Table
from keras_minn.search.candidate import Design, Limits, Phase, Spec, State, Unsuitable
from keras_minn.search.machine import Machine
from keras_minn.search.plan import Plan
from keras_minn.search.regression import Kernel, Linear, Regression
from keras_minn.search.table import Shaping
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.trial import Allowance, describe, run_trial

_KINDS: dict[str, type[Regression]] = {"linear": Linear, "kernel": Kernel}
_REGRESSION_SHARE = 0.01  # of the budget, for each regression of the shape
_EXPLAINED = 0.05  # the error of the predicted shapes, over how much the shapes differ
_ROUGH = 0.75  # the difference along an edge, over that between random nodes
_JUDGED = 8  # samples, whose roughness is measured
_EXACT = 1e-6  # an error of the linear map that no kernel need beat
_BASIS_SECONDS = 60.0  # a budget under which the basis takes all but very many shapes


@dataclass(frozen=True, eq=False)
class _Fitted:
    """The `operation` from raw inputs to a row of values, and each sample's row as the `others` predict it."""

    operation: Operation
    others: np.ndarray
    design: Design | None = None


@dataclass(frozen=True, eq=False)
class _Fitter:
    """Fits regressions from the plain inputs of `samples`. Each may take so many `seconds` to tune."""

    samples: Samples
    seed: int
    seconds: float
    machine: Machine

    def fit(self, rows: np.ndarray, design: Design | None) -> _Fitted:
        """The regression of this design or else the best. Where none can be made, it gives the mean row."""
        source = _WithRows(self.samples, rows)
        data = TrainingSet(source, self.seed, Plan.of(source, _BASIS_SECONDS))
        tried = []
        for name in [design["kind"]] if design else _KINDS:
            with suppress(Unsuitable, np.linalg.LinAlgError):
                kind = _KINDS[name]
                own = design or {**kind.choose_design(data, Limits(0, self.seconds), self.machine), "kind": name}
                spec = Spec(kind, own)
                state = run_trial(spec, State(), data, Allowance(self.seconds, Phase.TRIAL), self.machine)
                if state.is_scored:
                    tried.append((spec, state))
                if state.error < _EXACT:
                    break
        if not tried:
            mean = rows.mean(axis=0)
            start = ops.inputs(len(self.samples[0].input_row))
            return _Fitted(ops.constant(start, mean), np.broadcast_to(mean, rows.shape))

        spec, state = min(tried, key=lambda pair: pair[1].errors.mean())
        part = data.part({describe(spec, state, data, self.machine): 1.0})
        assert isinstance(part, FromTable)
        scaling = data.output_scaling
        others = Regression.left_out(state, data) * scaling.scales + scaling.means
        return _Fitted(part.operations[0], others[np.argsort(data.rows)], {**spec.design, "tuned": state.best["tuned"]})


def morph_of(samples: Samples, table: Table, seconds: float, machine: Machine) -> Shaping:
    """The morphed table of shapes that are each meshed anew, or else the fault. `table` is the model's own."""
    if samples.shapes is not Shapes.REMESHED or not isinstance(table, Measured):
        return Shaping()
    if name := _rough_input(samples):
        return Shaping(fault=Fault(Code.ROUGH, f"{name!r} changes from node to node, and carrying it would blur it"))
    try:
        return Shaping(Morphed(samples.inputs, table.kind, morphing_for(samples.meshes, seconds, machine.clock)))
    except Unmorphable as error:
        return Shaping(fault=error.fault)


def with_geometry(
    morph: Shaping, samples: Samples, table: Table, seed: int, budget: float, machine: Machine
) -> Shaping:
    """The `morph` with the error of the predicted shapes and, if that is small, with their geometry."""
    shaping = Shaping(morph.morphed, morph.fault, table=table)
    on_reference = morph.morphed or table
    is_plain = bool(samples.inputs) and not any(variable.is_field for variable in samples.inputs)
    if not (isinstance(on_reference, OnReference) and is_plain):
        return shaping
    fitter = _Fitter(samples, seed, _REGRESSION_SHARE * budget, machine)
    return _with_fits(shaping, on_reference, fitter, (morph.tuned[0] if morph.tuned else None, None))


def extended_geometry(shaping: Shaping, samples: Samples, seed: int, machine: Machine) -> Shaping:
    """The same with a geometry that has learnt all these samples, unless their inputs no longer explain them."""
    if shaping.geometry is None:
        return shaping
    fitter = _Fitter(samples, seed, 0.0, machine)
    return _with_fits(shaping, shaping.geometry.table, fitter, shaping.tuned)


def shape_details(shaping: Shaping, shapes: Shapes) -> dict[str, Any]:
    """What a report says of the shapes."""
    if shapes is Shapes.ONE:
        return {}
    details = {
        "morphed": shaping.morphed is not None,
        "not_morphed_because": shaping.fault.reason if shaping.fault else None,
        "needs_mesh": shaping.geometry is None,
        "points_error": shaping.points_error,
    }
    return {"geometry": details}


def _rough_input(samples: Samples) -> str | None:
    """The name of an input field whose neighbouring nodes differ nearly as much as random ones, if there is one."""
    some = list(samples.take(range(min(len(samples), _JUDGED))).only(()))
    for place, variable in enumerate(samples.inputs):
        if variable.degree != 1:
            continue
        along_edges = at_random = 0.0
        for sample in some:
            assert sample.mesh is not None
            values = sample.inputs[place].astype(np.float64)
            starts, ends = sample.mesh.cells[:, :2].T
            along_edges += np.mean((values[:, starts] - values[:, ends]) ** 2)
            at_random += 2 * values.var(axis=1).mean()
        if at_random and along_edges > _ROUGH**2 * at_random:
            return variable.name
    return None


def _with_fits(shaping: Shaping, table: OnReference, fitter: _Fitter, designs: Sequence[Design | None]) -> Shaping:
    """`designs` are those of the regressions of the points and of the measures, where they are known."""
    reference = table.reference.points
    centred = reference - reference.mean(axis=0)  # errors are relative, and should be so to the shape's size
    moves = np.array([table.shape(mesh) for mesh in fitter.samples.meshes])
    points = fitter.fit((centred + moves).reshape(len(moves), -1), designs[0])
    error = _mean_distance(table, points.others.reshape(moves.shape) - centred - moves)
    shaping = replace(shaping, points_error=error / float(np.ptp(reference, axis=0).max()))
    if not error < _EXPLAINED * _mean_distance(table, moves - moves.mean(axis=0)):
        return shaping
    displacement = ops.weighted_sum({points.operation: 1.0}, offset=-centred.ravel())
    if shaping.morphed is None or not isinstance(shaping.table, Measured):  # no output is learnt from measures
        return replace(shaping, geometry=Geometry(table, displacement), tuned=(points.design, None))
    measures = _measures(fitter, shaping.table, designs[1])
    geometry = Geometry(table, displacement, measures.operation)
    return replace(shaping, geometry=geometry, tuned=(points.design, measures.design))


def _mean_distance(table: OnReference, moves: np.ndarray) -> float:
    """The mean over the samples of the root mean square change of shape."""
    return float(np.sqrt(np.mean(table.distances(moves) ** 2, axis=1)).mean())


def _measures(fitter: _Fitter, table: Measured, design: Design | None) -> _Fitted:
    """The regression of the shape's measures, each of which is learnt relative to its own size."""
    values = np.array([table.shape(mesh).ravel() for mesh in fitter.samples.meshes])
    means = values.mean(axis=0)
    sizes = np.abs(means) + values[:, 0].mean()  # the first is the shape's size, which serves where a mean is zero
    found = fitter.fit(1 + (values - means) / sizes, design)
    return replace(found, operation=ops.columns(found.operation, np.arange(len(means)), sizes, means - sizes))


class _WithRows(Samples):
    """The plain inputs of some samples, with a row of numbers as each one's only output."""

    def __init__(self, source: Samples, rows: np.ndarray) -> None:
        super().__init__(source.inputs, [Variable("shape", rows.shape[1])], [None] * len(source))
        self._source = source.only(())
        self._rows = rows

    def __getitem__(self, index: int) -> Sample:
        return Sample(None, None, self._source[index].inputs, (self._rows[index][None, None],))
