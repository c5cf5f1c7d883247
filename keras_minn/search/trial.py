"""A trial as a function of plain values, so that it can run here or in another process."""

from collections.abc import Callable
from dataclasses import dataclass

from keras_minn.networks.members import Member
from keras_minn.search.candidate import Phase, Spec, State
from keras_minn.search.machine import Machine
from keras_minn.search.training_set import TrainingSet

Snapshot = Callable[[], State]


@dataclass(frozen=True)
class Allowance:
    """How long a trial may train, and in which phase."""

    seconds: float
    phase: Phase


def run_trial(
    spec: Spec,
    state: State,
    samples: TrainingSet,
    allowance: Allowance,
    machine: Machine,
    watch: Callable[[Snapshot, float], None] = lambda snapshot, now: None,
) -> State:
    """The state after more training. The one that is given does not change.

    `watch` is called often, with the clock's reading and a function that gives the state so far.
    """
    until = machine.clock() + allowance.seconds
    candidate = spec.kind(spec, state, samples, machine)

    def clock() -> float:
        now = machine.clock()
        watch(candidate.snapshot, now)
        return now

    candidate.train(clock, until, allowance.phase)
    return candidate.snapshot()


def describe(spec: Spec, state: State, samples: TrainingSet, machine: Machine, base: Member | None = None) -> Member:
    """The model that a state holds. `base` is that of the regression that it corrects."""
    return spec.kind(spec, state, samples, machine).describe(base)
