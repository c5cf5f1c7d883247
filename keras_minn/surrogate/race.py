"""Share a time budget among the families.

Each gets a short trial. While it is unclear which network will end best, the best two get longer trials. Then the one
with the lowest extrapolated validation error trains for the remaining time. If it stops improving early, more of its
kind are trained, for an ensemble. Last, the networks that are chosen train on the validation samples too.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import asdict, dataclass
from importlib import import_module
from typing import Any

import numpy as np

from keras_minn import native
from keras_minn.stopping import Stop
from keras_minn.surrogate import choice
from keras_minn.surrogate.candidate import Candidate, Limits, Phase, Unsuitable
from keras_minn.surrogate.choice import Option
from keras_minn.surrogate.families import FAMILIES, RETIRED, STEPPING, Family
from keras_minn.surrogate.regression import Regression
from keras_minn.surrogate.samples import Samples

_DECIDED = 0.4  # of the budget, by when one network must be chosen
_LATE = 0.9  # of the budget, after which no network starts
_SHORTEST = 0.02  # of the budget: less training than this changes nothing
_CLOSE = 1.25  # a ratio of forecasts that their own error could reverse
_MOST_OF_A_KIND = 4  # each makes prediction slower
_OVERTIME = 0.06  # of the budget, that a better average may take to finish
_EXACT = 1e-5  # about what float32 allows
GOOD = 0.01  # an error of a regression that networks seldom beat, so that they get only short trials
_SHORT_TRIALS = 60.0  # seconds: the budget of which they then get their shares


@dataclass
class Entry:
    """A family's attempt, and its predictions a second. Without a candidate, `note` says why."""

    family: Family
    candidate: Candidate | None = None
    note: str = ""
    seconds: float = 0.0
    rate: float = 0.0


@dataclass(frozen=True)
class Trial:
    """The training of an entry until a time."""

    entry: int
    until: float
    phase: Phase


@dataclass(frozen=True)
class Terms:
    """What a race is given.

    Attributes:
        budget: its seconds, out of the `whole` for all outputs.
        least_rate: of predictions a second.
        closing: the seconds that each heavy member of the result will cost after the race.
        beyond: whether times after the runs' last step will be asked for. A stepping network is then needed, whatever
            wins within the runs. It is the only network, and is trained in full.
    """

    budget: float
    whole: float
    least_rate: float
    closing: float
    beyond: bool


class Race:
    """Times count from `started`, a reading of `time.monotonic`."""

    def __init__(self, samples: Samples, seed: int, started: float, terms: Terms) -> None:
        self.samples, self._seed, self._started, self.terms = samples, seed, started, terms
        self._watch: Callable[[], None] = lambda: None
        self.entries: list[Entry] = []
        self.trial: Trial | None = None
        self.stop = Stop.TIME
        self._compiled = _compile()
        self._spent = self.now = time.monotonic() - started

    @property
    def scored(self) -> dict[Candidate, Entry]:
        return {e.candidate: e for e in self.entries if e.candidate and e.candidate.error < math.inf}

    @property
    def budget(self) -> float:
        """For training: less the closing time of one network, and of each further one of its kind."""
        networks = 1 + len(self.entries) - len({entry.family for entry in self.entries})
        return max(self.terms.budget - networks * self.terms.closing, self.terms.budget / 2)

    def options(self) -> list[Option]:
        """Each candidate alone, and the averages with a network that there is time to finish."""
        for candidate, entry in self.scored.items():
            entry.rate = entry.rate or choice.rate_of(candidate)
        singles = [Option({candidate: 1.0}, candidate.errors, entry.rate) for candidate, entry in self.scored.items()]
        networks = {candidate for candidate, entry in self.scored.items() if entry.family.network}
        affordable = max(1, ((1 + _OVERTIME) * self.terms.budget - self.now) // self.terms.closing)
        averages = choice.averages(singles, affordable) if networks else []
        return singles + [option for option in averages if networks & set(option.shares)]

    def chosen(self) -> Option:
        return choice.choose(self.options(), self.terms.least_rate)

    def stepper(self) -> Candidate | None:
        """The network that goes beyond the last step, if that is asked for."""
        steppers = [each for each, entry in self.scored.items() if entry.family is STEPPING and self.terms.beyond]
        return min(steppers, key=lambda candidate: candidate.error, default=None)

    def run(self, watch: Callable[[], None]) -> None:
        """`watch` is called often, and may take `state`."""
        self._watch = watch
        while trial := self.trial or self._first_trial() or self._further_trial() or self._refit():
            self.trial, entry = trial, self.entries[trial.entry]
            assert entry.candidate
            try:
                entry.candidate.train(self._clock, min(trial.until, self.budget), trial.phase)
            except (MemoryError, np.linalg.LinAlgError) as error:
                if trial.phase is Phase.REFIT:
                    raise
                entry.candidate.finished, entry.note = True, f"failed: {error}"
            self.trial = None
            self._charge(entry)

    def state(self) -> dict[str, Any]:
        places = {entry.candidate: k for k, entry in enumerate(self.entries) if entry.candidate}
        entries = [vars(entry) | {"family": entry.family.key} for entry in self.entries]
        for candidate, k in places.items():
            entries[k]["candidate"] = candidate.state() | {
                "design": candidate.design,
                "base": places.get(candidate.base),
            }
        return {"now": self.now, "entries": entries, "trial": self.trial and asdict(self.trial)}

    def restore(self, state: dict[str, Any]) -> None:
        families = {family.key: family for family in (*FAMILIES, *RETIRED)}
        for stored in state["entries"]:
            entry = Entry(**stored | {"family": families[stored["family"]], "candidate": None})
            if own := stored["candidate"]:
                base = None if own["base"] is None else self.entries[own["base"]].candidate
                entry.candidate = entry.family.kind(self.samples, own["design"], self._next_seed(), base)
                entry.candidate.restore(own)
            self.entries.append(entry)
        trial = state["trial"]
        self.trial = trial and Trial(trial["entry"], trial["until"], Phase(trial["phase"]))
        self._started, self._spent = time.monotonic() - state["now"], state["now"]

    def _clock(self) -> float:
        self._charge(self.entries[self.trial.entry] if self.trial else None)
        self._watch()
        return self.now

    def _charge(self, entry: Entry | None) -> None:
        self.now = time.monotonic() - self._started
        if entry:
            entry.seconds, self._spent = entry.seconds + self.now - self._spent, self.now

    def _first_trial(self) -> Trial | None:
        tried = {entry.family for entry in self.entries}
        for family in (each for each in FAMILIES if each is not STEPPING or self.samples.steps > 1):
            if family not in tried and self._enter(family):
                return Trial(len(self.entries) - 1, self.now + self._trial_seconds(family), Phase.TRIAL)
        return None

    def _trial_seconds(self, family: Family) -> float:
        budget = self.terms.budget
        if not family.network:  # a regression mostly ends early, so it may take as long as if its output were alone
            return min(family.share * self.terms.whole, budget / 2)
        return family.share * (min(budget, _SHORT_TRIALS) if self._has_good_regression() else budget)

    def _has_good_regression(self) -> bool:
        return any(c.errors.mean() < GOOD for c, entry in self.scored.items() if not entry.family.network)

    def _further_trial(self) -> Trial | None:
        """More training with validation, while some network promises to be chosen."""
        chosen, stepper = self.chosen(), self.stepper()
        if stepper and not stepper.finished:
            left = max(self.budget - self._clock() - stepper.refit_seconds, 0) / (1 + stepper.refit_share)
            return Trial(self.entries.index(self.scored[stepper]), self.now + left, Phase.FINAL)
        error = float(chosen.errors[-self.samples.plan.validation :].mean())
        if error < _EXACT:
            self.stop = Stop.EXACT
            return None
        left = self.budget - self._clock() - sum(candidate.refit_seconds for candidate in chosen.shares)
        if left < _SHORTEST * self.budget:
            return None
        # Until some model has learnt something, even one that is too slow goes on.
        forecasts, floor = (
            {},
            min(self.terms.least_rate, chosen.rate) * (self.entries[0].candidate not in chosen.shares),
        )
        for k, entry in enumerate(self.entries):
            if entry.candidate in self.scored and entry.candidate and entry.rate >= floor:
                forecast, allowed = _forecast(entry.candidate, left), choice.allowed_ratio(entry.rate, chosen.rate)
                # Against a poor model, a network gets its chance whatever it costs.
                if forecast < error * (min(1, allowed) if self._has_good_regression() else 1):
                    forecasts[k] = forecast / allowed
        if not forecasts:
            return self._ensemble(chosen, left)
        hopeful = sorted(forecasts, key=forecasts.__getitem__)[:2]
        hopeful = [k for k in hopeful if forecasts[k] < _CLOSE * forecasts[hopeful[0]]]
        young, first = min(hopeful, key=lambda k: self.entries[k].seconds), self.entries[hopeful[0]].candidate
        assert first
        doubled = self.now + max(self.entries[young].seconds, _SHORTEST * self.budget)
        if (len(hopeful) > 1 or first not in chosen.shares) and doubled < _DECIDED * self.budget:
            return Trial(young, doubled, Phase.TRIAL)
        left -= first.refit_seconds * (first not in chosen.shares)
        return Trial(hopeful[0], self.now + max(left, 0) / (1 + first.refit_share), Phase.FINAL)

    def _ensemble(self, chosen: Option, left: float) -> Trial | None:
        """Another network of the best kind, trained about as long, while each one earns its place in the average."""
        leader = max(chosen.shares, key=chosen.shares.__getitem__)
        winner, left = self.scored[leader], left / (1 + leader.refit_share) - self.terms.closing
        self.stop = Stop.STALLED if winner.family.network else Stop.NO_GAIN
        kind = [entry for entry in self.entries if entry.family is winner.family]
        if not winner.family.network or len(kind) >= _MOST_OF_A_KIND or left < _DECIDED * kind[0].seconds:
            return None
        if kind[-1].candidate not in chosen.shares or 1 / (1 / chosen.rate + 1 / winner.rate) < self.terms.least_rate:
            return None
        if not self._enter(winner.family):
            return None
        self.stop = Stop.TIME
        count = min(_MOST_OF_A_KIND - len(kind), max(1, round(left / kind[0].seconds)))
        return Trial(len(self.entries) - 1, self.now + min(left / count, 2 * kind[0].seconds), Phase.FINAL)

    def _refit(self) -> Trial | None:
        """The chosen networks in turn. They share the time that is left, if it is less than they want."""
        members = [*self.chosen().shares, self.stepper()]
        wanted = {candidate: candidate.refit_seconds for candidate in members if candidate and candidate.refit_seconds}
        for candidate, seconds in wanted.items():
            seconds *= min(1, (self.budget - self._clock()) / sum(wanted.values()))
            return Trial(self.entries.index(self.scored[candidate]), self.now + seconds, Phase.REFIT)
        return None

    def _enter(self, family: Family) -> bool:
        """Add an entry, and say whether it has a candidate."""
        entry, needed = Entry(family), self.terms.beyond and family is STEPPING
        try:
            base = self._base() if family.corrects else None
            if self.scored:
                self._check(family, base, needed)
            trial = self.terms.budget if needed else self._trial_seconds(family)
            limits = Limits(self.terms.budget, trial, self.terms.least_rate, needed)
            design = family.kind.choose_design(self.samples, limits, base)
            entry.candidate = family.kind(self.samples, design, self._next_seed(), base)
        except (Unsuitable, MemoryError) as reason:
            entry.note = f"not tried: {reason}"
        self.entries.append(entry)
        self._charge(entry)
        return entry.candidate is not None

    def _base(self) -> Candidate | None:
        regressions = [candidate for candidate in self.scored if isinstance(candidate, Regression)]
        return min(regressions, key=lambda candidate: candidate.errors.mean(), default=None)

    def _check(self, family: Family, base: Candidate | None, needed: bool) -> None:
        if family.network and (reason := native.unavailable()):
            raise Unsuitable(reason)
        if needed:
            return
        if family.network and self.terms.beyond:
            raise Unsuitable("it cannot go beyond the last step")
        if min(candidate.errors.mean() for candidate in self.scored) < _EXACT:
            raise Unsuitable("a simpler model is already exact")
        if family.corrects and base is None:
            raise Unsuitable("there is no POD model to correct")
        while family.network and not self._compiled.done() and self._clock() < _LATE * self.budget:
            wait([self._compiled], 0.05)
        if self._clock() > (_LATE if family.network else 1) * self.budget:
            raise Unsuitable("the time budget is too short")

    def _next_seed(self) -> int:
        return int(np.random.SeedSequence([self._seed, len(self.entries)]).generate_state(1)[0])


def _forecast(candidate: Candidate, left: float) -> float:
    """A guess at the error after `left` more seconds, if each doubling of the time gains nearly as the last one did."""
    if candidate.finished:
        return math.inf
    doublings = min(4, math.log2(1 + left / max(candidate.seconds, 1e-3)))  # further ahead the trend says little
    fit = candidate.curve[-1][1] / (candidate.error or 1)
    if base := candidate.base:  # which shows how much harder the training samples are than the validation samples
        fit *= base.error / base.errors[: base.samples.count].mean()
    gain = min(0.99, max(0.5, candidate.error / candidate.halfway))
    slowing = 0.4 if fit < 0.5 else 0.85  # a network that overfits has few gains left
    # A training error above the validation error is the jitter of large steps, which the falling rate removes.
    return candidate.error * gain ** (doublings * slowing) / min(2.5, max(1, fit)) ** 0.5


def _compile() -> Future:
    """Compile the kernels beside the first trials. Only a fresh installation takes long."""
    modules = "keras_minn.native.trainer", "keras_minn.native.sparse_rows"
    pool = ThreadPoolExecutor(1, "keras-minn")
    future = pool.submit(lambda: native.unavailable() or [import_module(name) for name in modules])
    pool.shutdown(wait=False)
    return future
