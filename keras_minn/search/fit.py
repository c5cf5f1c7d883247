"""From samples to a trained model within a time budget, with no architecture to choose."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fem import Dataset
from fem.dataset import is_named
from fem.files import PathLike
from fem.samples import Samples
from keras_minn.checkpoint import Checkpoint, fingerprint
from keras_minn.native.team import one_blas_thread
from keras_minn.networks.model import Heading, Model
from keras_minn.search.horizon import times_beyond
from keras_minn.search.machine import Machine
from keras_minn.search.neighbours import steps_warning
from keras_minn.search.progress import Progress
from keras_minn.search.race import Terms
from keras_minn.search.record import Curves, Details, summary
from keras_minn.search.schedule import Schedule
from keras_minn.search.splitting import check_trainable
from keras_minn.search.table import table_of

_LAST_TIMING = 0.3  # seconds for each network in the finished model, to check it and to measure its rate


@dataclass(frozen=True)
class Settings:
    """The keywords of `fit_surrogate`, and the seconds of `closing` work to leave for each U-net in the model."""

    time_budget: float
    seed: int = 0
    verbose: int = 0
    checkpoint: PathLike | None = None
    rate: float | None = None
    horizon: float | None = None
    closing: float = 0.0

    def __post_init__(self) -> None:
        _check_positive(self.time_budget, "time_budget", "seconds")
        if self.rate is not None:
            _check_positive(self.rate, "rate", "predictions a second")
        if self.horizon is not None and not (isinstance(self.horizon, Real) and math.isfinite(self.horizon)):
            raise ValueError(f"horizon must be a finite time, got {self.horizon!r}")


@dataclass(frozen=True)
class Fit:
    """A trained model, its curves, and what a report should say of its training."""

    model: Model
    curves: Curves
    details: Details


def search(data: Dataset, settings: Settings, machine: Machine) -> Fit:
    """The best model of a dataset that can be found in the time. It warns of what the user should know."""
    if not isinstance(data, Dataset):
        raise TypeError(f"dataset must be a fem.Dataset, got {type(data).__name__}")
    started = machine.clock()
    check_trainable(data)
    samples = data.samples
    store = None
    if settings.checkpoint is not None:
        identity = _identity(data, settings.seed, len(times_beyond(samples, settings.horizon)))
        store = Checkpoint(settings.checkpoint, identity, machine.clock)
    fit = search_samples(samples, is_named(data), settings, machine, started, store)
    if caveat := steps_warning(data):
        fit.details["caveats"].append(caveat)
    for caveat in fit.details["caveats"]:
        warnings.warn(caveat, stacklevel=3)
    return fit


def search_samples(
    samples: Samples, named: bool, settings: Settings, machine: Machine, started: float, store: Checkpoint | None = None
) -> Fit:
    """The same for samples from any source. The model's outputs are `named`, or it has one with no name."""
    beyond = times_beyond(samples, settings.horizon)
    closing = settings.closing + _LAST_TIMING
    terms = Terms(settings.time_budget, settings.time_budget, settings.rate or 0.0, closing, len(beyond))
    table = table_of(samples)
    with one_blas_thread():
        progress = Schedule(samples, table, settings.seed, started, terms, machine, store).run(settings.verbose)
    model = Model(table, [each.part for each in progress.finished], _headings(samples, progress, named, beyond))
    rate = machine.measure_rate(model, samples)
    details = summary([each.details for each in progress.finished], named, rate, settings.rate)
    return Fit(model, progress.finished[-1].curves, details)


def _headings(samples: Samples, progress: Progress, named: bool, beyond: np.ndarray) -> list[Heading]:
    origins = {place: (k, index) for k, job in enumerate(progress.jobs) for index, place in enumerate(job.members)}
    headings = []
    for place, variable in enumerate(samples.outputs):
        name = variable.name if named else None
        if variable.has_steps and samples.times is not None:
            headings.append(Heading(*origins[place], name, np.r_[samples.times, beyond], float(samples.times[-1])))
        else:
            headings.append(Heading(*origins[place], name))
    return headings


def _check_positive(value: Any, name: str, unit: str) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number of {unit}, got {value!r}")


def _identity(data: Dataset, seed: int, beyond: int) -> dict[str, Any]:
    """What must not change while a checkpoint is in use. Stored checkpoints fix how the data is digested."""
    values = [data.inputs, *(part.values for part in data.output_parts)]
    if data.meshes is None:
        arrays = values + [part.space.nodes for part in data.output_parts if part.space]
    else:
        arrays = [row for array in values for row in array] + [mesh.points for mesh in data.meshes]
    if data.times is not None:
        arrays.append(data.times)
    identity = {"job": "surrogate", "data": fingerprint(*arrays), "seed": seed}
    if beyond:
        identity["steps to the horizon"] = beyond
    return identity
