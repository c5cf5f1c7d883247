"""Teach a model further runs, with every choice kept. Regressions are fitted again, and networks train on."""

from dataclasses import replace

import numpy as np

from fem.samples import Sample, Samples
from fem.times import interpolation, slack
from keras_minn.native.team import one_blas_thread
from keras_minn.networks.members import Member, Stepper
from keras_minn.networks.model import Model, Part
from keras_minn.search.candidate import Base, Phase, Spec, State
from keras_minn.search.families import family_by_key
from keras_minn.search.machine import Machine
from keras_minn.search.progress import Finished, Winner
from keras_minn.search.projection import in_full
from keras_minn.search.recipe import Recipe
from keras_minn.search.repeats import without_repeats
from keras_minn.search.shaping import extended_geometry
from keras_minn.search.table import Shaping
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.transforms import Transformed
from keras_minn.search.trial import Allowance, describe, run_trial

_MOST_OF_ITS_TIME = 0.5  # that a network has trained so far; further runs need no more


def extended(recipe: Recipe, more: Samples, seconds: float, machine: Machine) -> Model:
    """The recipe's model after it has learnt `more` runs too. Its networks share so many seconds."""
    joined = Transformed(_Joined(recipe.samples.source, without_repeats(more)), recipe.samples.forms)
    known = len(recipe.samples)
    suitable = [*range(known), *filter(joined.suits, range(known, len(joined)))]
    samples = Transformed(joined.source.take(suitable), joined.forms)
    deadline = machine.clock() + seconds
    progress = recipe.progress
    parts = []
    with one_blas_thread():
        for k, (job, finished) in enumerate(zip(progress.jobs, progress.finished, strict=True)):
            waiting = sum(each.network_seconds for each in progress.finished[k:])
            share = min(_MOST_OF_ITS_TIME, (deadline - machine.clock()) / waiting) if waiting else 0.0
            if finished.plan is None:  # an old checkpoint kept only the finished model
                parts.append(finished.part)
                continue
            own = job.samples(samples, recipe.table, known if finished.network_seconds else None)
            own_recipe = recipe if job.on_meshes else replace(recipe, shaping=Shaping())
            part = _extended_part(finished, own, len(samples) - known, share, own_recipe, machine)
            parts.append(in_full(part, own, finished.details["validation_error"]))
        shaping = extended_geometry(recipe.shaping, joined.source, recipe.seed, machine)
    return replace(recipe, samples=samples, shaping=shaping).model(parts)


def _extended_part(
    finished: Finished, samples: Samples, added: int, share: float, recipe: Recipe, machine: Machine
) -> Part:
    """Each network trains for this `share` of the time that it has had."""
    assert finished.plan
    plan = finished.plan.extended(added, keep_bases=bool(finished.network_seconds))
    training_set = TrainingSet(samples, recipe.seed, plan, recipe.shaping)
    fitted: list[Base] = []
    members: list[Member] = []
    for winner in finished.winners:
        base = None if winner.base is None else fitted[winner.base]
        fitted.append(_taught(winner, base, training_set, share, machine))
        base_member = None if winner.base is None else members[winner.base]
        members.append(describe(fitted[-1].spec, fitted[-1].state, training_set, machine, base_member))
    pairs = list(zip(members, finished.winners, strict=True))
    shares = {member: winner.share for member, winner in pairs if winner.share}
    steppers = [member for member, winner in pairs if winner.steps_on and isinstance(member, Stepper)]
    return training_set.part(shares, steppers[0], len(recipe.beyond)) if steppers else training_set.part(shares)


def _taught(winner: Winner, base: Base | None, samples: TrainingSet, share: float, machine: Machine) -> Base:
    family = family_by_key(winner.family)
    if family.network:
        spec = Spec(family.kind, winner.design, winner.seed, base)
        state = winner.state
        allowance = Allowance(share * state.seconds, Phase.EXTEND)
    else:
        spec = Spec(family.kind, {**winner.design, "tuned": winner.state.best.get("tuned")}, winner.seed)
        state = State()
        allowance = Allowance(winner.state.seconds, Phase.FINAL)
    return Base(spec, run_trial(spec, state, samples, allowance, machine))


class _Joined(Samples):
    """Some samples and then `more`, whose runs are brought onto the steps of the first."""

    def __init__(self, first: Samples, more: Samples) -> None:
        self._first = first
        self._more = more
        super().__init__(first.inputs, first.outputs, [*first.meshes, *more.meshes], first.times, first.shapes)

    def __getitem__(self, index: int) -> Sample:
        if index < len(self._first):
            return self._first[index]
        sample = self._more[index - len(self._first)]
        own_times = self._more.times
        if self.times is None or sample.times is None or own_times is None or np.array_equal(self.times, own_times):
            return sample
        matrix = interpolation(sample.times, self.times.clip(*sample.times[[0, -1]]))
        outputs = []
        for variable, values in zip(self.outputs, sample.outputs, strict=True):
            outputs.append(np.tensordot(matrix, values[: len(sample.times)], 1) if variable.has_steps else values)
        reached = self.times[self.times <= sample.times[-1] + slack(self.times)]
        return replace(sample, times=reached, outputs=tuple(outputs))
