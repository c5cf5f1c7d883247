"""Run the race of each job in turn. They share the time, the least rate, the progress bar and the checkpoint."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from fem.files import PathLike
from fem.samples import Samples
from keras_minn.checkpoint import Checkpoint, stored_state
from keras_minn.networks.members import Stepper
from keras_minn.networks.table import Measured
from keras_minn.networks.transform import Form
from keras_minn.search.families import STEPPING
from keras_minn.search.forms import best_forms
from keras_minn.search.jobs import Job, plan_jobs
from keras_minn.search.logarithms import with_best_logarithms
from keras_minn.search.machine import Machine
from keras_minn.search.migration import upgraded
from keras_minn.search.plan import Plan
from keras_minn.search.progress import Finished, Progress, race_to_plain, resume_race, winners_of
from keras_minn.search.projection import in_full
from keras_minn.search.race import Race, Terms
from keras_minn.search.record import record
from keras_minn.search.repeats import run_ids, without_repeats
from keras_minn.search.shaping import morph_of, with_geometry
from keras_minn.search.table import Shaping, table_of
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.transforms import Transformed
from keras_minn.search.warm_start import WarmStart
from keras_minn.training.signals import HeldSignals

_BAR = "training |{bar}| {n:.0f} of {total:.0f} s{postfix}"
_BAR_STEP = 0.2  # seconds
_FEWEST_NEW = 4  # runs that can validate a network on their own
_MORPH_SHARE = 0.2  # of the budget
_SHORTEST = 0.5  # of a job's own share of the time, which it gets even if earlier jobs ran over


class Schedule:
    """`terms` are those of all jobs together, and their time counts from `started`.

    Attributes:
        samples: what the jobs learn from: without repeats, and with the outputs in their forms.
        shaping: what is known of their shapes. The `morph` of an earlier search of these runs is taken over.
        resumed_after: the seconds that earlier sittings had spent, if it goes on from a checkpoint.
    """

    def __init__(
        self,
        samples: Samples,
        seed: int,
        started: float,
        terms: Terms,
        machine: Machine,
        store: Checkpoint | None = None,
        start: WarmStart | None = None,
        morph: Shaping | None = None,
    ) -> None:
        self._seed = seed
        self._started = started
        self._terms = terms
        self._machine = machine
        self._store = store
        self._start = start
        stored = store.load() if store else None
        # The checkpoints of earlier releases kept their repeats, had no forms, and chose no measures.
        self._merges_repeats = stored is None or stored.get("merges_repeats", False)
        if self._merges_repeats:
            samples = without_repeats(samples)
        samples, self._new_runs = _new_runs_last(samples, start)
        self.table = table_of(samples)
        if isinstance(self.table, Measured) and not self._merges_repeats:
            self.table = replace(self.table, chosen=None)
        morph = morph or morph_of(samples, self.table, self._seconds_to_morph(stored), machine)
        self.shaping = with_geometry(morph, samples, self.table, seed, terms.whole, machine)
        self.samples = Transformed(samples, self._forms(samples, stored))
        self._stored = None
        if store and stored:
            self._stored = upgraded(stored, store.version, self.samples, self.table, seed, machine)
        self.progress = Progress.from_plain(self._stored) if self._stored else self._plan()
        self.resumed_after = self.progress.seconds + self._stored["race"]["now"] if self._stored else 0.0

    def _seconds_to_morph(self, stored: dict[str, Any] | None) -> float:
        """A later sitting morphs the shapes if the first did, however long that takes."""
        if stored is None:
            return _MORPH_SHARE * self._terms.whole
        return math.inf if stored.get("morphed") else 0.0

    def _forms(self, samples: Samples, stored: dict[str, Any] | None) -> Sequence[str]:
        plain = [Form.PLAIN] * len(samples.outputs)
        if stored is not None:
            return stored.get("forms", plain)
        if self._terms.beyond:  # a run's size is not known until it has ended
            return plain
        if self._start and self._start.networks:  # their weights are of use only in the same forms
            forms = [self._start.forms.get(variable.name, Form.PLAIN) for variable in samples.outputs]
            if all(map(Transformed(samples, forms).suits, range(len(samples)))):
                return forms
        return best_forms(samples, self._seed, self.shaping.morphed)

    def run(self, verbose: int) -> Progress:
        progress = self.progress
        bar = tqdm(total=self._terms.budget, bar_format=_BAR, miniters=0, mininterval=0.5, disable=not verbose)
        with bar, HeldSignals(self._store is not None) as signals:
            for job in progress.jobs[len(progress.finished) :]:
                progress.finished.append(self._run(job, bar, signals))
                self._started = self._machine.clock()
        return progress

    def _plan(self) -> Progress:
        terms = self._terms
        jobs = plan_jobs(self.samples, self.table, self._seed, terms.budget, bool(terms.beyond), self.shaping.morphed)
        before = self._started
        self._started = self._machine.clock()
        return Progress(jobs, planning=self._started - before)

    def _run(self, job: Job, bar: tqdm, signals: HeldSignals) -> Finished:
        samples = job.samples(self.samples, self.table)
        race = self._race(job, samples)

        def watch() -> None:
            if self._store and (signals.waiting or (race.turn and self._store.due())):
                signals.after(lambda: self._save(race))
            self._show(race, bar)

        race.run(watch)
        self._save(race)
        chosen = race.chosen()
        shares = {race.member(entry): share for entry, share in chosen.shares.items()}
        part = race.samples.part(shares, _stepper(race), race.terms.beyond)
        part = in_full(part, samples, float(chosen.errors.mean()))
        curves, details = record(race, chosen)
        origins = [self.samples.source.outputs[self.samples.origins[place]].name for place in job.members]
        details |= {"outputs": list(dict.fromkeys(origins)), "learns": details["outputs"]}
        return Finished(part, curves, details, race.now, race.samples.plan, winners_of(race, chosen))

    def _show(self, race: Race, bar: tqdm) -> None:
        now = min(self.progress.seconds + race.now, self._terms.budget)
        if not bar.disable and race.turn and race.scored and now > bar.n + _BAR_STEP:
            race.catch_up()
            best = min(entry.state.error for entry in race.scored)
            bar.set_postfix_str(f"validation error {best:.2%}, training {race.turn.entry.name}", refresh=False)
            bar.update(now - bar.n)

    def _race(self, job: Job, samples: Samples) -> Race:
        """A job's race, from the checkpoint if that holds it."""
        terms = self._terms_of(job, samples)
        stored, self._stored = self._stored, None
        plan = Plan.from_plain(stored["plan"]) if stored else self._plan_of(samples)
        training_set = TrainingSet(samples, self._seed, plan, self._shaping_of(job))
        if not stored:
            training_set = with_best_logarithms(training_set)
        race = Race(training_set, self._seed, self._started, terms, self._machine)
        if stored:
            resume_race(race, stored["race"])
        return race

    def _shaping_of(self, job: Job) -> Shaping | None:
        """A geometry makes regressions far quicker. Where they are poor, that counts only if a rate is asked for."""
        if not job.on_meshes:
            return None
        if job.needs_network and not self._terms.least_rate:
            return replace(self.shaping, geometry=None)
        return self.shaping

    def _plan_of(self, samples: Samples) -> Plan:
        plan = Plan.of(samples, self._terms.whole)
        if self._start is None:
            return plan
        plan = replace(plan, levels=self._start.levels)
        if not self._new_runs:
            return plan
        validation = min(plan.validation, self._new_runs)
        return replace(plan, validation=validation, last=validation)

    def _terms_of(self, job: Job, samples: Samples) -> Terms:
        """A job's share of what the earlier ones have left."""
        terms, progress = self._terms, self.progress
        share = job.weight / sum(each.weight for each in progress.jobs[len(progress.finished) :])
        own_budget = terms.budget * job.weight / sum(each.weight for each in progress.jobs)
        budget = max(share * (terms.budget - progress.seconds), _SHORTEST * own_budget)
        least_rate = 0.0
        if terms.least_rate:  # the seconds that a prediction takes add up
            allowed = 1 / terms.least_rate
            left = allowed - sum(1 / each.details["rate"] for each in progress.finished)
            least_rate = 1 / (share * max(left, _SHORTEST * allowed / len(progress.jobs)))
        return replace(terms, budget=budget, least_rate=least_rate, beyond=0 if samples.times is None else terms.beyond)

    def _save(self, race: Race) -> None:
        if self._store:
            samples = {"forms": self.samples.forms, "merges_repeats": self._merges_repeats}
            samples["morphed"] = self.shaping.morphed is not None
            own = {"plan": race.samples.plan.to_plain(), "race": race_to_plain(race)}
            self._store.save(samples | own | self.progress.to_plain())


def began_in_earlier_release(checkpoint: PathLike | None) -> bool:
    """Whether this file holds a search that an earlier release began."""
    stored = {} if checkpoint is None else stored_state(checkpoint)
    return bool(stored) and not stored.get("merges_repeats")


def _new_runs_last(samples: Samples, start: WarmStart | None) -> tuple[Samples, int]:
    """The samples with the runs that earlier networks have not seen at the end, and how many can validate those."""
    if start is None or not start.networks or not len(start.seen):
        return samples, 0
    is_new = ~np.isin(run_ids(samples), start.seen)
    count = int(is_new.sum())
    return samples.take(np.argsort(is_new, kind="stable")), count if count >= _FEWEST_NEW else 0


def _stepper(race: Race) -> Stepper | None:
    """The member that goes on beyond the runs, if that is asked for."""
    if not race.terms.beyond:
        return None
    entry = race.stepper()
    member = race.member(entry) if entry else None
    if not isinstance(member, Stepper):
        notes = [each.note for each in race.entries if each.family is STEPPING and each.note]
        raise ValueError(
            f"no stepping network could be trained ({notes[0] if notes else 'it diverged'}), and nothing else "
            "reaches the horizon; give a larger time budget, or leave the horizon out"
        )
    return member
