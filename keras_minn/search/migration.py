"""Read the states that earlier versions of the checkpoint hold.

Version 1 left its choices to be derived: see `migration_v1`. Version 2 differs from today's in three ways. Fields that
were learnt together were the components of one. Logarithms were listed by column. And samples that were each meshed
anew had families and scalings of their own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fem.samples import Samples, columns_of
from keras_minn.native.program import Program
from keras_minn.networks import graph
from keras_minn.networks.model import FromTable, Part
from keras_minn.networks.network import Weights
from keras_minn.networks.storage import graph_from_plain
from keras_minn.networks.storage_v2 import average_of_shapes, convert_first_step
from keras_minn.networks.table import Table
from keras_minn.numerics.basis import Basis
from keras_minn.search import migration_v1
from keras_minn.search.candidate import Spec, State
from keras_minn.search.dense import PODDense
from keras_minn.search.families import FAMILIES
from keras_minn.search.jobs import Job
from keras_minn.search.machine import Machine
from keras_minn.search.plan import Plan
from keras_minn.search.progress import Finished
from keras_minn.search.regression import BY_MODE, Reduced, Regression
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.unet import UNetCandidate, target_of

Stored = dict[str, Any]
_FAMILIES_OF_SHAPES = {"constant": "mean", "shapes": "unet"}
_ONE_JOB: Stored = {"jobs": [{"members": [0], "weight": 1.0}], "records": [], "planning": 0.0}  # if none are listed
_KINDS = {family.key: family.kind for family in FAMILIES}


def upgraded(stored: Stored, version: int, samples: Samples, table: Table, seed: int, machine: Machine) -> Stored:
    """A checkpoint's state in today's form."""
    if version == 1:
        stored = migration_v1.as_version_2(stored, samples, seed)
    if version > 2:
        return stored
    stored = _ONE_JOB | stored
    jobs = [Job(**job) for job in stored["jobs"]]
    records = []
    for job, record in zip(jobs, stored["records"], strict=False):
        part = _part(record["graph"], job, job.samples(samples, table), seed)
        records.append(Finished(part, record["curves"], record["details"], record["seconds"]).to_plain())
    own = jobs[len(records)].samples(samples, table)
    plan = _plan(stored["plan"], own)
    training_set = TrainingSet(own, seed, plan)
    race = stored["race"]
    entries = [_entry(entry, training_set, stored["plan"].get("frame"), machine) for entry in race["entries"]]
    race = {"now": race["now"], "entries": entries, "turn": race["trial"]}
    return stored | {"records": records, "plan": plan.to_plain(), "race": race}


def _plan(stored: Stored, samples: Samples) -> Plan:
    if frame := stored.get("frame"):
        return replace(Plan.of(samples, 1), validation=stored["validation"], floors=frame["floors"])
    columns = columns_of(samples.inputs, None)
    firsts = [own.start + k for own, each in zip(columns, samples.inputs, strict=True) for k in range(each.components)]
    return Plan(stored["validation"], stored["basis_samples"], stored["floors"][firsts], stored["tolerance"])


def _part(stored: Any, job: Job, samples: Samples, seed: int) -> Part:
    """A finished job's model. Fields that were learnt together are split, and get their units back."""
    if job.on_meshes:
        return average_of_shapes(stored)
    whole = graph_from_plain(stored)
    if len(job.members) == 1:
        return FromTable([whole])
    scaled = TrainingSet(samples, seed, Plan.of(samples, 1))
    units = scaled.sizes.mean(axis=0) * scaled.output_scaling.scales * np.sqrt(samples.outputs[0].space.mesh.measure)
    places = _joined_places(scaled)
    steps = whole.width // len(places)
    pairs = zip(scaled.columns.slices(None), units, strict=True)
    return FromTable([graph.columns(whole, places[own], unit, steps=steps) for own, unit in pairs])


def _joined_places(samples: TrainingSet) -> np.ndarray:
    """For each column of a step, where it lay when the outputs were the components of one field."""
    columns = samples.columns
    by_site = np.arange(columns.dim(None)).reshape(-1, columns.components)
    return np.concatenate([by_site[:, own].ravel() for own in columns.component_slices()])


def _entry(stored: Stored, samples: TrainingSet, frame: Stored | None, machine: Machine) -> Stored:
    old_key: str = stored["family"]
    key = _FAMILIES_OF_SHAPES.get(old_key, old_key)
    entry = {"family": key, "note": stored["note"], "seconds": stored["seconds"], "rate": stored.get("rate", 0.0)}
    own = stored["candidate"]
    if not own:
        return entry | {"design": None, "base": None, "state": vars(State())}
    state = State(**{name: own[name] for name in ("error", "predictions", "best", "curve", "seconds", "finished")})
    if own.get("trainer"):
        state = replace(state, optimiser={name: own[name] for name in ("trainer", "level", "refitting")})
    spec = Spec(_KINDS[key], own["design"])
    if frame:
        state = _from_frame(state, spec, samples, frame, machine)
    elif len(samples.columns.variables) > 1:
        state = _with_todays_signs(_side_by_side(state, samples), spec, samples, machine)
    if state.is_scored:
        errors = samples.errors(state.predictions)
        state = replace(state, error=float(errors.mean()), errors=errors)
        if issubclass(spec.kind, Regression):
            state = replace(state, errors=spec.kind(spec, state, samples, machine).left_out_errors())
    return entry | {"design": own["design"], "base": own["base"], "state": vars(state)}


def _side_by_side(state: State, samples: TrainingSet) -> State:
    if not state.is_scored:
        return state
    places = _joined_places(samples)

    def moved(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, len(places))[:, places].reshape(rows.shape)

    best = {name: moved(value) if name == "mean" else value for name, value in state.best.items()}
    return replace(state, predictions=moved(state.predictions), best=best)


def _with_todays_signs(state: State, spec: Spec, samples: TrainingSet, machine: Machine) -> State:
    """The sign of a POD mode depends on the order of the columns, and so does that of a model's coefficients."""
    if not issubclass(spec.kind, Reduced):
        return state
    signs = samples.remembered(_mode_signs, lambda: _mode_signs(samples))
    if state.optimiser is None:
        signed = {name: state.best[name] for name in BY_MODE & state.best.keys()}
        return replace(state, best={**state.best, **{k: x * signs[: x.shape[-1]] for k, x in signed.items()}})
    program = PODDense(spec, State(), samples, machine).program

    def convert(weights: Weights) -> None:
        for name in ("out/kernel", "out/bias"):
            weights[name] *= signs[: program.network.filters]

    return _with_converted_weights(state, program, convert)


def _mode_signs(samples: TrainingSet) -> np.ndarray:
    order = np.argsort(_joined_places(samples))
    y = samples.y.reshape(-1, len(order))[:, order].reshape(samples.y.shape)
    mass = samples.norm(0).mass[order][:, order]
    old = Basis(mass, y, samples.known, samples.plan.basis_samples, samples.plan.tolerance)
    count = min(len(old), len(samples.basis))
    agreement = np.sum(old.coefficients[:, :count] * samples.basis.coefficients[:, :count], axis=0)
    return np.r_[np.where(agreement < 0, -1, 1), np.ones(len(old) - count)].astype(np.float32)


def _with_converted_weights(state: State, program: Program, convert: Callable[[Weights], None]) -> State:
    """`convert` changes a network's weights in place."""

    def converted(flat: np.ndarray) -> np.ndarray:
        flat = flat.copy()
        convert(program.unpack(flat))
        return flat

    assert state.optimiser
    trainer = dict(state.optimiser["trainer"])
    trainer |= {name: converted(trainer[name]) for name in ("weights", "average")}
    best = {name: converted(flat) for name, flat in state.best.items()}
    return replace(state, best=best, optimiser={**state.optimiser, "trainer": trainer})


def _from_frame(state: State, spec: Spec, samples: TrainingSet, frame: Stored, machine: Machine) -> State:
    """The state in today's units, in which the frame's `y` is `factor * y + offset` for each component."""
    columns, scaling = samples.columns, samples.output_scaling
    scales = np.repeat(scaling.scales, [variable.components for variable in columns.variables])
    factor = frame["deviations"] / scales
    offset = (frame["means"] - scaling.means) / scales
    predictions = state.predictions.copy()
    for prediction, mesh in zip(predictions, samples.meshes[samples.validation], strict=False):
        own = prediction[: columns.dim(mesh)]
        own[:] = columns.from_components(factor, mesh) * own + columns.from_components(offset, mesh)
    state = replace(state, predictions=predictions)
    if state.optimiser is None:
        return replace(state, best={"mean": offset.astype(np.float32)})

    candidate = UNetCandidate(spec, State(), samples, machine)
    target = target_of(samples, None)
    scale = np.where(target.scale[0] > 0, target.scale[0], np.inf)

    def convert(weights: Weights) -> None:
        convert_first_step(weights, frame, candidate.encoder)
        weights["head/kernel"] *= factor / scale
        weights["head/bias"][:] = (factor * weights["head/bias"] + offset - target.guess[0]) / scale

    return _with_converted_weights(state, candidate.program, convert)
