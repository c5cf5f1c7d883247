"""Read the state that `fit_surrogate` stored in version 1 of the checkpoint, which left its choices to be derived."""

import math
from typing import Any

import numpy as np

import fem
from keras_minn.surrogate.features import Shown
from keras_minn.surrogate.logarithms import floor_options
from keras_minn.surrogate.nodal import program_of, sized_design
from keras_minn.surrogate.samples import Plan, Samples, affordable_basis

_KEYS = {
    "training mean": "mean",
    "linear map": "linear",
    "POD with kernel regression": "kernel",
    "U-net": "unet",
    "POD with a U-net correction": "correction",
    "POD with a dense network": "dense",
    "the paper's network": "hourglass",
}
_UNETS = (((32, 48), (2, 3)), ((16, 32), (2, 3)), ((16, 32), (1, 3)), ((16, 32, 32, 48), (1,)))


def upgrade(data: fem.Dataset, seed: int, state: dict[str, Any]) -> tuple[Samples, dict[str, Any]]:
    """The samples as that run shaped them, and its race's state in today's form."""
    old, seconds, validation = state["race"], state["planned"], min(120, math.ceil(0.12 * len(data)))
    entries = [entry | {"family": _KEYS[entry["family"]]} for entry in old["entries"]]
    fitted = {
        k: e["candidate"] for k, e in enumerate(entries) if e["family"] in ("linear", "kernel") and e["candidate"]
    }
    fitted = {k: candidate for k, candidate in fitted.items() if candidate["best"]}
    basis_samples = min(len(data) - validation, affordable_basis(data, seconds))
    samples = Samples(data, seed, Plan(validation, basis_samples, np.zeros(data.inputs.shape[1]), tolerance=1e-5))
    if fitted:
        samples = _with_stored_logarithms(samples, fitted[min(fitted)]["best"])
    input_modes = {"input_modes": max(4, min(64, samples.count // 4))}
    for entry in entries:
        key, own = entry["family"], entry["candidate"]
        if key == "hourglass":
            entry |= {"candidate": None, "note": "no longer offered"}
        elif own:
            own |= {"design": {}, "base": None, "refitting": False, "trainer": own.pop("machine", None)}
            if key == "kernel":
                own |= {"design": input_modes, "best": own["best"] and own["best"] | {"correlation": "matern 5/2"}}
            elif key == "dense":
                sizes = {"output_modes": min(len(samples.basis), 256), "width": 96, "depth": 3}
                own["design"] = input_modes | sizes | {"batch": min(32, samples.count)}
            elif own["trainer"]:
                corrects, size = key == "correction", len(own["trainer"]["weights"])
                shown = Shown(int(corrects))
                designs = (sized_design(samples, seconds, widths, blocks, shown) for widths, blocks in _UNETS)
                own["design"] = next(d for d in designs if program_of(samples, d, shown).weight_count == size)
                own["base"] = min(fitted, key=lambda k: fitted[k]["error"]) if corrects else None
    leg = old["leg"] if old["leg"] and entries[old["leg"]["entry"]]["candidate"] else None
    trial = leg and {"entry": leg["entry"], "until": leg["until"], "phase": "final" if leg["last"] else "trial"}
    return samples, {"now": old["now"], "entries": entries, "trial": trial}


def _with_stored_logarithms(samples: Samples, linear: dict[str, np.ndarray]) -> Samples:
    """Those under which the stored linear map gives its stored predictions."""

    def difference(option: Samples) -> float:
        z = option.reduction.z[option.validation]
        if z.shape[1] != len(linear["slopes"]):
            return math.inf
        return float(np.abs(z @ linear["slopes"] + linear["offset"] - linear["unseen"][option.validation]).max())

    return min([samples, *map(samples.with_floors, floor_options(samples))], key=difference)
