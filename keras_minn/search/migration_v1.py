"""Derive the choices that version 1 of the checkpoint did not store. It had one steady field on one mesh."""

import math
from typing import Any

import numpy as np

from fem.samples import Samples
from keras_minn.search.candidate import Base, Design, Spec, State
from keras_minn.search.logarithms import floor_options
from keras_minn.search.machine import Machine
from keras_minn.search.nodal import program_of, sized_design
from keras_minn.search.plan import Plan, affordable_basis
from keras_minn.search.reduction import reduction_of
from keras_minn.search.regression import Linear
from keras_minn.search.sizes import Size
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.unet import UNetCandidate

Stored = dict[str, Any]

# These are that version's own constants, so they stay as they are when today's change.
_KEYS = {
    "training mean": "mean",
    "linear map": "linear",
    "POD with kernel regression": "kernel",
    "U-net": "unet",
    "POD with a U-net correction": "correction",
    "POD with a dense network": "dense",
    "the paper's network": "hourglass",
}
_UNETS = Size((32, 48), (2, 3)), Size((16, 32), (2, 3)), Size((16, 32), (1, 3)), Size((16, 32, 32, 48), (1,))
_VALIDATION_SHARE, _MOST_VALIDATED, _TOLERANCE = 0.12, 120, 1e-5


def as_version_2(stored: Stored, samples: Samples, seed: int) -> Stored:
    race = stored["race"]
    seconds = stored["planned"]
    entries = [entry | {"family": _KEYS[entry["family"]]} for entry in race["entries"]]
    regressions = {
        place: entry["candidate"]
        for place, entry in enumerate(entries)
        if entry["family"] in ("linear", "kernel") and entry["candidate"] and entry["candidate"]["best"]
    }
    training_set = _training_set(samples, seed, seconds)
    if regressions:
        training_set = _with_stored_logarithms(training_set, regressions[min(regressions)]["best"])
    for entry in entries:
        if entry["family"] == "hourglass":
            entry |= {"candidate": None, "note": "no longer offered"}
        elif entry["candidate"]:
            _complete(entry["candidate"], entry["family"], training_set, regressions, seconds)
    trial = None
    if (leg := race["leg"]) and entries[leg["entry"]]["candidate"]:
        trial = {"entry": leg["entry"], "until": leg["until"], "phase": "final" if leg["last"] else "trial"}
    plan = training_set.plan
    return {
        "plan": vars(plan) | {"floors": training_set.input_scaling.by_column(plan.floors, None)},
        "race": {"now": race["now"], "entries": entries, "trial": trial},
    }


def _training_set(samples: Samples, seed: int, seconds: float) -> TrainingSet:
    validation = min(_MOST_VALIDATED, math.ceil(_VALIDATION_SHARE * len(samples)))
    basis_samples = min(len(samples) - validation, affordable_basis(samples, seconds))
    return TrainingSet(samples, seed, Plan(validation, basis_samples, Plan.of(samples, seconds).floors, _TOLERANCE))


def _complete(own: Stored, key: str, samples: TrainingSet, regressions: dict[int, Stored], seconds: float) -> None:
    """Add what version 2 stored of a candidate."""
    own |= {"design": {}, "base": None, "refitting": False, "trainer": own.pop("machine", None)}
    input_modes = max(4, min(64, samples.count // 4))
    if key == "kernel":
        own["design"] = {"input_modes": input_modes}
        if own["best"]:
            own["best"]["correlation"] = "matern 5/2"
    elif key == "dense":
        modes = {"input_modes": input_modes, "output_modes": min(len(samples.basis), 256)}
        own["design"] = modes | {"width": 96, "depth": 3, "batch": min(32, samples.count)}
    elif own["trainer"]:
        base = None
        if key == "correction":
            own["base"] = min(regressions, key=lambda place: regressions[place]["error"])
            base = Base(Spec(Linear, {}), State(best=regressions[own["base"]]["best"]))
        own["design"] = _design_with(len(own["trainer"]["weights"]), samples, base, seconds)


def _design_with(weight_count: int, samples: TrainingSet, base: Base | None, seconds: float) -> Design:
    encoder = UNetCandidate.encoder_for(samples, base)
    designs = (sized_design(samples, encoder, size, seconds, Machine().threads) for size in _UNETS)
    return next(design for design in designs if program_of(samples, encoder, design).weight_count == weight_count)


def _with_stored_logarithms(samples: TrainingSet, linear: dict[str, np.ndarray]) -> TrainingSet:
    """The samples with the logarithms under which the stored linear map gives its stored predictions."""

    def difference(option: TrainingSet) -> float:
        z = reduction_of(option).z[option.validation]
        if z.shape[1] != len(linear["slopes"]):
            return math.inf
        return float(np.abs(z @ linear["slopes"] + linear["offset"] - linear["unseen"][option.validation]).max())

    return min([samples, *map(samples.with_floors, floor_options(samples))], key=difference)
