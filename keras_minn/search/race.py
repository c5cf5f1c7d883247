"""Share a time budget among the families. The race is only the policy: `trial.run_trial` does the training.

Each family gets a short trial. While it is unclear which network will end best, the best two get longer trials. Then
the one with the lowest extrapolated validation error trains for the remaining time. If it stops improving early, more
of its kind are trained, for an ensemble. Last, the networks that are chosen train on the validation samples too.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from importlib import import_module

import numpy as np

from keras_minn import native
from keras_minn.networks.members import Member
from keras_minn.networks.model import Trained
from keras_minn.search import choice, families
from keras_minn.search.candidate import ClosedForm, Limits, Phase, Spec, State, Unsuitable
from keras_minn.search.carried import RegressionOnTable
from keras_minn.search.choice import Option
from keras_minn.search.design import Design
from keras_minn.search.entry import Entry
from keras_minn.search.families import STEPPING, Family
from keras_minn.search.forecast import forecast
from keras_minn.search.machine import Machine
from keras_minn.search.regression import Regression
from keras_minn.search.training_set import TrainingSet
from keras_minn.search.trial import Allowance, Snapshot, describe, run_trial
from keras_minn.stopping import Stop

GOOD = 0.01  # an error of a regression that networks seldom beat, so that they get only short trials
_SHORT_TRIALS = 60.0  # seconds: the budget of which they then get their shares
_DECIDED = 0.4  # of the budget, by when one network must be chosen
_LATE = 0.9  # of the budget, after which no network starts
_SHORTEST = 0.02  # of the budget: less training than this changes nothing
_CLOSE = 1.25  # a ratio of forecasts that their own error could reverse
_MOST_OF_A_KIND = 4  # each makes prediction slower
_OVERTIME = 0.06  # of the budget, that a better average may take to finish
EXACT = 1e-5  # about what float32 allows
_COMPILER_POLL = 0.05  # seconds


@dataclass(frozen=True)
class Turn:
    """The training of an entry until a time."""

    entry: Entry
    until: float
    phase: Phase


@dataclass(frozen=True)
class Terms:
    """What a race is given.

    Attributes:
        budget: its seconds, out of the `whole` for all outputs.
        least_rate: of predictions a second.
        closing: the seconds that each heavy member of the result will cost after the race.
        beyond: the steps after the runs' last that will be asked for. A stepping network is then needed, whatever wins
            within the runs. It is the only network, and is trained in full.
        networks: whether any are tried.
        design: of the runs.
        start: earlier networks, whose weights may be taken over.
    """

    budget: float
    whole: float
    least_rate: float = 0.0
    closing: float = 0.0
    beyond: int = 0
    networks: bool = True
    design: Design = field(default_factory=Design)
    start: Sequence[Trained] = ()


class Race:
    """Its times count from `started`, a reading of the machine's clock.

    Attributes:
        turn: the training that is under way.
        now: the seconds that had passed at the last look at the clock.
    """

    def __init__(self, samples: TrainingSet, seed: int, started: float, terms: Terms, machine: Machine) -> None:
        self.samples = samples
        self.terms = terms
        self.machine = machine
        self.entries: list[Entry] = []
        self.turn: Turn | None = None
        self.stop = Stop.TIME
        self._seed = seed
        self._started = started
        self._compiled = _compile() if terms.networks else None
        self._watch: Callable[[], None] | None = None
        self._snapshot: Snapshot | None = None
        self.now = self._charged = machine.clock() - started

    @property
    def scored(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.state.is_scored]

    @property
    def budget(self) -> float:
        """The seconds for training: less the closing time of one network, and of each further one of its kind."""
        networks = 1 + len(self.entries) - len({entry.family for entry in self.entries})
        return max(self.terms.budget - networks * self.terms.closing, self.terms.budget / 2)

    def member(self, entry: Entry) -> Member:
        """An entry's model. It is made once, so that a correction and an average share their regression."""
        if entry.member is None:
            assert entry.spec
            base = self.member(entry.base) if entry.base else None
            entry.member = describe(entry.spec, entry.state, self.samples, self.machine, base)
        return entry.member

    def options(self) -> list[Option]:
        """Each entry alone, and the averages with a network that there is time to finish."""
        for entry in self.scored:
            if not entry.rate:
                entry.rate = self.machine.measure_rate(self.samples.model(self.member(entry)), self.samples.source)
        singles = [Option({entry: 1.0}, entry.state.errors, entry.rate) for entry in self.scored]
        if not any(entry.family.network for entry in self.scored):
            return singles
        left = (1 + _OVERTIME) * self.terms.budget - self.now
        affordable = max(1, left // self.terms.closing) if self.terms.closing else np.inf
        averages = choice.averages(self.scored, self.samples, affordable)
        return singles + [option for option in averages if any(entry.family.network for entry in option.shares)]

    def chosen(self) -> Option:
        return choice.choose(self.options(), self.terms.least_rate)

    def validation_error(self, option: Option) -> float:
        return float(option.errors[-self.samples.plan.validation :].mean())

    def stepper(self) -> Entry | None:
        """The network that goes beyond the last step, if that is asked for."""
        steppers = [entry for entry in self.scored if entry.family is STEPPING and self.terms.beyond]
        return min(steppers, key=lambda entry: entry.state.error, default=None)

    def run(self, watch: Callable[[], None] | None = None) -> None:
        """`watch` is called often. It may `catch_up`, and then read the entries."""
        self._watch = watch
        while turn := self.turn or self._first_trial() or self._further_trial() or self._refit():
            self.turn = turn
            self._train(turn)
            self.turn = self._snapshot = None
            self._charge(turn.entry, self.machine.clock())
        self._watch = None  # it refers to the race, which would then keep its samples in memory

    def catch_up(self) -> None:
        """Give the entry that is training its state so far."""
        if self.turn and self._snapshot:
            self.turn.entry.update(self._snapshot())

    def resume(self, entries: Sequence[Entry], turn: Turn | None, now: float) -> None:
        """Go on from an earlier sitting that had run for `now` seconds."""
        self.entries = list(entries)
        self.turn = turn
        self._started = self.machine.clock() - now
        self.now = self._charged = now

    def seed_of(self, place: int) -> int:
        """The seed of the entry at this place."""
        return int(np.random.SeedSequence([self._seed, place]).generate_state(1)[0])

    def _train(self, turn: Turn) -> None:
        entry = turn.entry
        assert entry.spec
        allowance = Allowance(min(turn.until, self.budget) - self._clock(), turn.phase)
        try:
            entry.update(run_trial(entry.spec, entry.state, self.samples, allowance, self.machine, self._on_progress))
        except (MemoryError, np.linalg.LinAlgError, Unsuitable) as error:
            if turn.phase is Phase.REFIT:
                raise
            entry.update(replace(entry.state, finished=True))
            entry.note = f"failed: {error}"

    def _on_progress(self, snapshot: Snapshot | None, reading: float) -> None:
        self._snapshot = snapshot
        self._charge(self.turn.entry if self.turn else None, reading)
        if self._watch:
            self._watch()

    def _clock(self) -> float:
        self._on_progress(None, self.machine.clock())
        return self.now

    def _charge(self, entry: Entry | None, reading: float) -> None:
        """Note the time, and put all that has not been put down to an entry down to this one."""
        self.now = reading - self._started
        if entry:
            entry.seconds += self.now - self._charged
            self._charged = self.now

    def _first_trial(self) -> Turn | None:
        tried = {entry.family for entry in self.entries}
        for family in families.FAMILIES:
            if family in tried or (family.network and not self.terms.networks):
                continue
            if family.applies and not family.applies(self.samples, self.terms.design):
                continue
            if entry := self._enter(family):
                return Turn(entry, self.now + self._trial_seconds(family), Phase.TRIAL)
        return None

    def _trial_seconds(self, family: Family) -> float:
        budget = self.terms.budget
        if not family.network:  # a regression mostly ends early, so it may take as long as if its output were alone
            return min(family.share * self.terms.whole, budget / 2)
        if self._has_good_regression():
            budget = min(budget, _SHORT_TRIALS)
        return min(family.share * budget, family.seconds_a_sample * len(self.samples))

    def _has_good_regression(self) -> bool:
        return any(entry.state.errors.mean() < GOOD for entry in self.scored if not entry.family.network)

    def _further_trial(self) -> Turn | None:
        """More training with validation, while some network promises to be chosen."""
        chosen = self.chosen()
        stepper = self.stepper()
        if stepper and not stepper.state.finished:
            return self._final_turn(stepper, self.budget - self._clock() - self._refit_seconds(stepper))
        if self.validation_error(chosen) < EXACT:
            self.stop = Stop.EXACT
            return None
        left = self.budget - self._clock() - sum(map(self._refit_seconds, chosen.shares))
        if left < _SHORTEST * self.budget:
            return None
        hopeful = self._hopeful(chosen, left)
        if not hopeful:
            return self._ensemble(chosen, left)
        leader = hopeful[0]
        youngest = min(hopeful, key=lambda entry: entry.seconds)
        doubled = self.now + max(youngest.seconds, _SHORTEST * self.budget)
        undecided = len(hopeful) > 1 or leader not in chosen.shares
        if undecided and doubled < _DECIDED * self.budget:
            return Turn(youngest, doubled, Phase.TRIAL)
        if leader not in chosen.shares:
            left -= self._refit_seconds(leader)
        return self._final_turn(leader, left)

    def _hopeful(self, chosen: Option, left: float) -> list[Entry]:
        """The entry whose forecast is best for its cost, and the next if it is close; none if they would not win."""
        # Until some model has learnt something, even one that is too slow goes on.
        nothing_learnt = self.entries[0] in chosen.shares
        least_rate = 0.0 if nothing_learnt else min(self.terms.least_rate, chosen.rate)
        scores = {}
        for entry in self.scored:
            expected = forecast(entry, left, self.samples.count)
            allowed = choice.allowed_ratio(entry.rate, chosen.rate)
            # Against a poor model, a network gets its chance whatever it costs.
            margin = min(1, allowed) if self._has_good_regression() else 1
            if entry.rate >= least_rate and expected < margin * self.validation_error(chosen):
                scores[entry] = expected / allowed
        best = sorted(scores, key=scores.__getitem__)[:2]
        return [entry for entry in best if scores[entry] < _CLOSE * scores[best[0]]]

    def _final_turn(self, entry: Entry, left: float) -> Turn:
        """As long as leaves time for the longer refit that it leads to."""
        return Turn(entry, self.now + max(left, 0) / (1 + self._refit_share(entry)), Phase.FINAL)

    def _ensemble(self, chosen: Option, left: float) -> Turn | None:
        """Another network of the best kind, trained about as long, while each one earns its place in the average."""
        leader = max(chosen.shares, key=chosen.shares.__getitem__)
        self.stop = Stop.STALLED if leader.family.network else Stop.NO_GAIN
        left = left / (1 + self._refit_share(leader)) - self.terms.closing
        kind = [entry for entry in self.entries if entry.family is leader.family]
        if not leader.family.network or len(kind) >= _MOST_OF_A_KIND or left < _DECIDED * kind[0].seconds:
            return None
        rate_with_another = 1 / (1 / chosen.rate + 1 / leader.rate)
        if kind[-1] not in chosen.shares or rate_with_another < self.terms.least_rate:
            return None
        entry = self._enter(leader.family)
        if entry is None:
            return None
        self.stop = Stop.TIME
        count = min(_MOST_OF_A_KIND - len(kind), max(1, round(left / kind[0].seconds)))
        return Turn(entry, self.now + min(left / count, 2 * kind[0].seconds), Phase.FINAL)

    def _refit(self) -> Turn | None:
        """The chosen networks in turn. They share the time that is left, if it is less than they want."""
        members = filter(None, [*self.chosen().shares, self.stepper()])
        wanted = {entry: self._refit_seconds(entry) for entry in members if self._refit_seconds(entry)}
        if not wanted:
            return None
        entry = next(iter(wanted))
        granted = min(1, (self.budget - self._clock()) / sum(wanted.values()))
        return Turn(entry, self.now + granted * wanted[entry], Phase.REFIT)

    def _refit_share(self, entry: Entry) -> float:
        return entry.family.kind.refit_share(self.samples)

    def _refit_seconds(self, entry: Entry) -> float:
        """How long it has yet to train on all samples."""
        return 0.0 if "refitted" in entry.state.best else self._refit_share(entry) * entry.state.seconds

    def _enter(self, family: Family) -> Entry | None:
        """Add an entry, and return it if it can be tried."""
        entry = Entry(family, base=self._best_regression() if family.corrects else None)
        try:
            entry.spec = self._spec(entry)
        except (Unsuitable, MemoryError) as reason:
            entry.note = f"not tried: {reason}"
        self.entries.append(entry)
        self._charge(entry, self.machine.clock())
        return entry if entry.spec else None

    def _spec(self, entry: Entry) -> Spec:
        family, terms = entry.family, self.terms
        needed = bool(terms.beyond) and family is STEPPING
        if family.network and (reason := native.unavailable()):
            raise Unsuitable(reason)
        if self.scored and not needed:
            self._check_worth_trying(entry)
        seconds = terms.budget if needed else self._trial_seconds(family)
        limits = Limits(terms.budget, seconds, terms.least_rate, needed, terms.design, self._unused_start())
        design = family.kind.choose_design(self.samples, limits, self.machine, entry.fitted_base)
        weights = family.kind.first_weights(design, limits)
        if weights:
            entry.note = "started from the earlier surrogate's weights"
        spec = Spec(family.kind, design, self.seed_of(len(self.entries)), entry.fitted_base, weights)
        # This may refuse the samples, and it prepares what the trials share before their time runs.
        family.kind(spec, State(), self.samples, self.machine)
        return spec

    def _unused_start(self) -> list[Trained]:
        """The earlier networks that no entry has taken over. The members of an ensemble each take another."""
        taken = [entry.spec.weights for entry in self.entries if entry.spec]
        return [each for each in self.terms.start if not any(each.weights is weights for weights in taken)]

    def _best_regression(self) -> Entry | None:
        regressions = [entry for entry in self.scored if issubclass(entry.family.kind, ClosedForm)]
        return min(regressions, key=lambda entry: entry.state.errors.mean(), default=None)

    def _check_worth_trying(self, entry: Entry) -> None:
        family = entry.family
        if family.network and self.terms.beyond:
            raise Unsuitable("it cannot go beyond the last step")
        if min(each.state.errors.mean() for each in self.scored) < EXACT:
            raise Unsuitable("a simpler model is already exact")
        if family.network and self.samples.comparable and not self.terms.design.can_check_networks:
            raise Unsuitable("the design has no runs that could check it between the levels")
        if family.corrects and entry.base is None:
            raise Unsuitable("there is no POD model to correct")
        latest = _LATE * self.budget if family.network else self.budget
        while family.network and self._compiled and not self._compiled.done() and self._clock() < latest:
            wait([self._compiled], _COMPILER_POLL)
        # However late it is, the regressions are tried: they are quick, and mostly far better than the mean.
        if not issubclass(family.kind, Regression | RegressionOnTable) and self._clock() > latest:
            raise Unsuitable("the time budget is too short")


def _compile() -> Future:
    """Compile the kernels beside the first trials. Only a fresh installation takes long."""

    def import_kernels() -> None:
        if not native.unavailable():
            import_module("keras_minn.native.trainer")
            import_module("keras_minn.native.sparse_rows")

    pool = ThreadPoolExecutor(1, "keras-minn")
    future = pool.submit(import_kernels)
    pool.shutdown(wait=False)
    return future
