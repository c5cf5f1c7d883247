"""From snapshots to a trained model within a time budget, with no architecture to choose."""

from __future__ import annotations

import math
import sys
import time
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from fem import Dataset
from fem.files import PathLike
from keras_minn.checkpoint import Checkpoint, fingerprint
from keras_minn.native.predictor import Predictor
from keras_minn.native.team import one_blas_thread
from keras_minn.surrogate.jobs import times_beyond, whole_graph
from keras_minn.surrogate.neighbours import steps_warning
from keras_minn.surrogate.race import Terms
from keras_minn.surrogate.record import summary
from keras_minn.surrogate.schedule import Schedule
from keras_minn.surrogate.splitting import check_trainable
from keras_minn.surrogate.surrogate import pair

if TYPE_CHECKING:
    import keras

_ASSEMBLY = 0.6  # seconds to turn a network into Keras layers


@dataclass(frozen=True)
class Fit:
    """A trained model, its curves, and what a report should say of its training."""

    model: keras.Model
    history: dict[str, list[float]]
    details: dict[str, Any]


def fit_surrogate(
    dataset: Dataset,
    time_budget: float,
    seed: int = 0,
    *,
    verbose: int = 1,
    checkpoint: PathLike | None = None,
    rate: float | None = None,
    horizon: float | None = None,
) -> keras.Model:
    """Train a Keras model from the raw inputs of `dataset` to its raw outputs.

    Several families of models are tried. A slower one is chosen only if it is clearly more accurate, and the result
    may average a few. The samples of `dataset` make those choices, so keep test samples out of it.

    Args:
        time_budget: seconds. Training ends sooner if more would not help.
        seed: fixes the split and the initial weights. The result also depends on the machine's speed.
        verbose: 1 for a progress bar and a line on what was chosen, or 0.
        checkpoint: a file to save progress in. If it exists, training goes on from it, for the rest of the budget.
        rate: the least predictions a second, in batches by `Surrogate.predict` on this machine. If no useful model
            reaches it, the quickest is chosen, with a warning.
        horizon: for runs in time, the latest time that will be asked for. If it lies after their last step, the model
            steps on to it.

    Returns:
        The model. It gives `(samples, dim)`; `(runs, steps, dim)` in time; and a dict of those for named outputs.
        Its `history` has `candidates`, a list of what was tried; `choice` and `stop_reason`, sentences;
        `stop_code`; and `history`, the leading model's squared errors at each check, as `loss` and `val_loss`.
    """
    fit = train_surrogate(dataset, time_budget, seed, verbose, checkpoint, rate=rate, horizon=horizon)
    if verbose:
        tqdm.write(f"chose {fit.details['chosen']}", file=sys.stderr)
    return fit.model


def train_surrogate(
    dataset: Dataset,
    time_budget: float,
    seed: int,
    verbose: int,
    checkpoint: PathLike | None = None,
    closing: float = 0,
    rate: float | None = None,
    horizon: float | None = None,
) -> Fit:
    """`fit_surrogate`, with the record of what was done. It leaves `closing` seconds for each U-net in the model."""
    import keras

    from keras_minn.layers.from_graph import keras_model

    started = time.monotonic()
    if not isinstance(dataset, Dataset):
        raise TypeError(f"dataset must be a fem.Dataset, got {type(dataset).__name__}")
    _check_positive(time_budget, "time_budget", "seconds")
    _check_positive(1 if rate is None else rate, "rate", "predictions a second")
    if horizon is not None and not (isinstance(horizon, Real) and math.isfinite(horizon)):
        raise ValueError(f"horizon must be a finite time, got {horizon!r}")
    check_trainable(dataset)
    beyond = times_beyond(dataset, horizon)
    store = None if checkpoint is None else Checkpoint(checkpoint, _identity(dataset, seed, len(beyond)))
    terms = Terms(time_budget, time_budget, rate or 0.0, _ASSEMBLY + closing, bool(len(beyond)))
    with one_blas_thread():
        schedule = Schedule(dataset, seed, started, terms, len(beyond), store)
        outputs = schedule.run(verbose)

    predictor = Predictor(whole_graph(dataset, outputs, beyond))
    curves, details = summary(schedule.records, predictor, dataset, rate)
    details["caveats"] += filter(None, [steps_warning(dataset)])
    for caveat in details["caveats"]:
        warnings.warn(caveat, stacklevel=3)
    model = pair(keras_model(predictor.graph), predictor)
    model.history = keras.callbacks.History()
    vars(model.history).update({name: details[name] for name in ("candidates", "choice", "stop_reason", "stop_code")})
    model.history.history, model.history.epoch = curves, [*range(details["epochs"])]
    return Fit(model, curves, details)


def _check_positive(value: Any, name: str, unit: str) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number of {unit}, got {value!r}")


def _identity(data: Dataset, seed: int, beyond: int) -> dict[str, Any]:
    """What must not change while a checkpoint is in use."""
    parts, times = data.output_parts, [] if data.times is None else [data.times]
    arrays = [*(part.values for part in parts), *(part.space.nodes for part in parts if part.space), *times]
    identity = {"job": "surrogate", "data": fingerprint(data.inputs, *arrays), "seed": seed}
    return identity | ({"steps to the horizon": beyond} if beyond else {})
