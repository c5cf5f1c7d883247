"""Run the race of each job in turn. They share the time, the least rate, the progress bar and the checkpoint."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

import fem
from keras_minn.checkpoint import Checkpoint
from keras_minn.networks import graph
from keras_minn.networks.storage import from_plain, to_plain
from keras_minn.surrogate.jobs import Job, plan_jobs
from keras_minn.surrogate.logarithms import with_best_logarithms
from keras_minn.surrogate.migration import upgrade
from keras_minn.surrogate.race import Race, Terms
from keras_minn.surrogate.record import record
from keras_minn.surrogate.samples import Plan, Samples
from keras_minn.surrogate.stepping import Stepping
from keras_minn.training.signals import HeldSignals

_BAR = "training |{bar}| {n:.0f} of {total:.0f} s{postfix}"
_SHORTEST = 0.5  # of a job's own share of the time, which it gets even if earlier jobs ran over


class Schedule:
    """`terms` are those of all jobs together. Runs go on for so many steps `beyond` their last.

    Attributes:
        records: for each finished job, its `graph` as plain arrays, its `curves`, its `details` and its `seconds`.
    """

    def __init__(
        self, data: fem.Dataset, seed: int, started: float, terms: Terms, beyond: int, store: Checkpoint | None
    ) -> None:
        self._data, self._seed, self._started, self._terms = data, seed, started, terms
        self._beyond, self._store = beyond, store
        self._stored = (store and store.load()) or {}
        self.records: list[dict[str, Any]] = self._stored.get("records", [])
        self._jobs = [Job(**job) for job in self._stored.get("jobs", ())]
        self._jobs = self._jobs or plan_jobs(data, seed, terms.budget, terms.beyond)

    def run(self, verbose: int) -> dict[int, graph.Operation]:
        """What gives each output, by its place."""
        bar = tqdm(total=self._terms.budget, bar_format=_BAR, miniters=0, mininterval=0.5, disable=not verbose)
        with bar, HeldSignals(self._store is not None) as signals:
            while len(self.records) < len(self._jobs):
                self.records.append(self._run_next(bar, signals))
        pairs = zip(self._jobs, self.records, strict=True)
        found = (zip(job.members, job.split(self._data, from_plain(each["graph"])), strict=True) for job, each in pairs)
        return {k: operation for outputs in found for k, operation in outputs}

    def _run_next(self, bar: tqdm, signals: HeldSignals) -> dict[str, Any]:
        job, before = self._jobs[len(self.records)], sum(each["seconds"] for each in self.records)
        race = self._race(job, before)

        def watch() -> None:
            if self._store and (signals.waiting or (race.trial and self._store.due())):
                signals.after(lambda: self._save(race))
            if race.trial and race.scored and (now := min(before + race.now, self._terms.budget)) > bar.n + 0.2:
                best, name = min(c.error for c in race.scored), race.entries[race.trial.entry].family.name
                bar.set_postfix_str(f"validation error {best:.2%}, training {name}", refresh=False)
                bar.update(now - bar.n)

        race.run(watch)
        self._save(race)
        chosen = race.chosen()
        raw = race.samples.raw_graph({each.describe(): share for each, share in chosen.shares.items()})
        curves, details = record(race, chosen)
        raw = self._continued(race, raw) if race.terms.beyond else raw
        details["outputs"], self._started = [each.name for each in job.outputs(self._data)], time.monotonic()
        return {"graph": to_plain(raw), "curves": curves, "details": details, "seconds": race.now}

    def _race(self, job: Job, before: float) -> Race:
        """A job's race, from the checkpoint if that holds it."""
        data, terms, stored, self._stored = job.dataset(self._data), self._terms, self._stored, {}
        share = job.weight / sum(each.weight for each in self._jobs[len(self.records) :])
        least = _SHORTEST * terms.budget * job.weight / sum(each.weight for each in self._jobs)
        terms = replace(terms, budget=max(share * (terms.budget - before), least))
        terms = replace(terms, beyond=terms.beyond and data.times is not None)
        if terms.least_rate:  # the seconds that a prediction takes add up
            left = 1 / terms.least_rate - sum(1 / each["details"]["rate"] for each in self.records)
            terms = replace(terms, least_rate=1 / (share * max(left, _SHORTEST / len(self._jobs) / terms.least_rate)))
        if not stored:
            samples, state = with_best_logarithms(Samples(data, self._seed, Plan.of(data, terms.whole))), None
        elif self._store and self._store.version == 1:
            samples, state = upgrade(data, self._seed, stored)
        else:
            samples, state = Samples(data, self._seed, Plan(**stored["plan"])), stored["race"]
        race = Race(samples, self._seed, self._started, terms)
        if state:
            race.restore(state)
        return race

    def _save(self, race: Race) -> None:
        if self._store:
            earlier = {"jobs": [asdict(job) for job in self._jobs], "records": self.records}
            self._store.save({"plan": vars(race.samples.plan), "race": race.state(), **earlier})

    def _continued(self, race: Race, raw: graph.Operation) -> graph.Operation:
        """The runs, and the steps beyond them."""
        stepper, samples = race.stepper(), race.samples
        if not isinstance(stepper, Stepping):
            notes = [entry.note for entry in race.entries if entry.family.kind is Stepping and entry.note]
            raise ValueError(
                f"no stepping network could be trained ({notes[0] if notes else 'it diverged'}), and nothing else "
                "reaches the horizon; give a larger time budget, or leave the horizon out"
            )
        mean, scale = samples.y_mean[: samples.dim], samples.y_scale
        last = graph.columns(raw, np.arange(raw.width - samples.dim, raw.width), 1 / scale, -mean / scale)
        later = stepper.describe_beyond(last, self._beyond)
        return graph.Concatenate((raw, graph.Sum((later,), np.array([scale]), np.tile(mean, self._beyond))))
