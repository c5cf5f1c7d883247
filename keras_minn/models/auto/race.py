"""Share a time budget among the families.

Each gets a short trial. While it is unclear which will end best, the hopeful ones get further legs, and then the most
promising takes the rest. If it stops improving early, the time that is left trains more of its kind, for an average.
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
from keras_minn.models.auto.blend import blend
from keras_minn.models.auto.candidate import Candidate, Unsuitable
from keras_minn.models.auto.families import FAMILIES, Family
from keras_minn.models.auto.task import Task

_DECIDED = 0.4  # of the budget, by when one must be chosen
_CLOSE = 1.25  # ratio of prospects
_MOST_OF_A_KIND = 4  # each makes prediction slower
_OVERTIME = 0.06  # of the budget, that a better average may take to finish
_EXACT = 1e-5  # about what float32 allows


@dataclass
class Entry:
    """A family's attempt. Without a candidate, `note` says why."""

    family: Family
    candidate: Candidate | None = None
    note: str = ""
    seconds: float = 0.0


@dataclass(frozen=True)
class Leg:
    entry: int
    until: float
    last: bool


class Race:
    """Times count from `started`, a reading of `time.monotonic`. `watch` is called often, and may take `state`.

    `upkeep` is the seconds that each heavy member of the final average will cost after the race.
    """

    def __init__(
        self, task: Task, started: float, budget: float, upkeep: float, watch: Callable[["Race"], None]
    ) -> None:
        self.task, self._started, self._watch = task, started, watch
        self._whole, self._upkeep = budget, upkeep
        self.entries: list[Entry] = []
        self.leg: Leg | None = None
        self.stop_reason = "The time budget was used up."
        self._compiled = _compile()
        self._spent = self.now = time.monotonic() - started

    @property
    def scored(self) -> list[Candidate]:
        return [e.candidate for e in self.entries if e.candidate and e.candidate.error < math.inf]

    @property
    def budget(self) -> float:
        """For training: less the upkeep of one network, and of each further one of its kind."""
        networks = 1 + len(self.entries) - len({entry.family for entry in self.entries})
        return max(self._whole - networks * self._upkeep, self._whole / 2)

    def result(self) -> tuple[dict[Candidate, float], float]:
        """The candidates' shares in the best average that there is time to finish, and its validation error."""
        affordable = max(1, ((1 + _OVERTIME) * self._whole - self.now) // self._upkeep)
        weights, error = blend(self.task, self.scored, affordable)
        return {each: float(weight) for each, weight in zip(self.scored, weights, strict=True) if weight}, error

    def run(self) -> None:
        while leg := self.leg or self._next_leg():
            self.leg, entry = leg, self.entries[leg.entry]
            assert entry.candidate
            try:
                entry.candidate.train(self._clock, min(leg.until, self.budget), leg.last)
            except (MemoryError, np.linalg.LinAlgError) as error:
                entry.candidate.finished, entry.note = True, f"failed: {error}"
            self.leg = None
            self._charge(entry)

    def state(self) -> dict[str, Any]:
        entries = [
            vars(entry) | {"family": entry.family.name, "candidate": entry.candidate and entry.candidate.state()}
            for entry in self.entries
        ]
        return {"now": self.now, "entries": entries, "leg": self.leg and asdict(self.leg)}

    def restore(self, state: dict[str, Any]) -> None:
        families = {family.name: family for family in FAMILIES}
        for seed, stored in enumerate(state["entries"]):
            entry = Entry(**stored | {"family": families[stored["family"]], "candidate": None})
            if stored["candidate"]:
                entry.candidate = entry.family.make(self.task, self._seed(seed))
                entry.candidate.restore(stored["candidate"])
            self.entries.append(entry)
        self.leg = state["leg"] and Leg(**state["leg"])
        self._started, self._spent = time.monotonic() - state["now"], state["now"]

    def _clock(self) -> float:
        self.now = time.monotonic() - self._started
        if self.leg:
            self.entries[self.leg.entry].seconds += self.now - self._spent
            self._spent = self.now
        self._watch(self)
        return self.now

    def _charge(self, entry: Entry) -> None:
        self.now = time.monotonic() - self._started
        entry.seconds, self._spent = entry.seconds + self.now - self._spent, self.now

    def _next_leg(self) -> Leg | None:
        tried = {entry.family.name for entry in self.entries}
        for family in FAMILIES:
            if family.name not in tried and self._enter(family):
                return Leg(len(self.entries) - 1, self.now + family.share * self.task.time_budget, False)
        best, left = min(candidate.error for candidate in self.scored), self.budget - self._clock()
        if left < 0.02 * self.budget:
            return None
        if best < _EXACT:
            self.stop_reason = "The validation error is as low as single precision allows."
            return None
        prospects = sorted((_prospect(e.candidate, left), k) for k, e in enumerate(self.entries) if e.candidate)
        hopeful = [k for prospect, k in prospects[:2] if prospect < _CLOSE * min(best, prospects[0][0])]
        if prospects[0][0] >= best:
            return self._encore(left)
        young = min(hopeful, key=lambda k: self.entries[k].seconds)
        doubled = self.now + max(self.entries[young].seconds, 0.02 * self.budget)
        ahead = getattr(self.entries[hopeful[0]].candidate, "error", None) == best
        if (len(hopeful) > 1 or not ahead) and doubled < _DECIDED * self.budget:
            return Leg(young, doubled, False)
        return Leg(hopeful[0], self.budget, True)

    def _encore(self, left: float) -> Leg | None:
        """Another network of the best kind, trained about as long, while each one lowers the average's error."""
        self.stop_reason, left = "The validation error has not improved with more training.", left - self._upkeep
        winner = min(self.entries, key=lambda entry: entry.candidate.error if entry.candidate else math.inf)
        kind = [entry for entry in self.entries if entry.family is winner.family]
        if not winner.family.compiled or len(kind) >= _MOST_OF_A_KIND or left < 0.4 * kind[0].seconds:
            return None
        if len(kind) > 1 and not blend(self.task, self.scored)[0][-1]:
            return None
        if not self._enter(winner.family):
            return None
        self.stop_reason = "The time budget was used up."
        count = min(_MOST_OF_A_KIND - len(kind), max(1, round(left / kind[0].seconds)))
        return Leg(len(self.entries) - 1, self.now + min(left / count, 2 * kind[0].seconds), True)

    def _enter(self, family: Family) -> bool:
        """Add an entry, and say whether it has a candidate."""
        entry = Entry(family)
        try:
            if self.scored:
                self._check(family)
            entry.candidate = family.make(self.task, self._seed(len(self.entries)))
        except (Unsuitable, MemoryError) as reason:
            entry.note = f"not tried: {reason}"
        self.entries.append(entry)
        self._charge(entry)
        return entry.candidate is not None

    def _check(self, family: Family) -> None:
        if min(candidate.error for candidate in self.scored) < _EXACT:
            raise Unsuitable("a simpler model is already exact")
        if family.compiled:
            if reason := native.unavailable():
                raise Unsuitable(reason)
            while not self._compiled.done() and self._clock() < 0.9 * self.budget:
                wait([self._compiled], 0.05)
        late = self._clock() > (0.9 if family.compiled or family.least else 1) * self.budget
        if late or family.share * self.task.time_budget < family.least:
            raise Unsuitable("the time budget is too short")

    def _seed(self, entry: int) -> int:
        return int(np.random.SeedSequence([self.task.seed, entry]).generate_state(1)[0])


def _prospect(candidate: Candidate, left: float) -> float:
    """A guess at the error after `left` more seconds, if each doubling of the time gains nearly as the last one did."""
    if candidate.finished or candidate.error == math.inf:
        return math.inf
    doublings = min(4, math.log2(1 + left / max(candidate.seconds, 1e-3)))
    fit = candidate.curve[-1][1] / (candidate.error or 1)
    gain = min(0.99, max(0.5, candidate.error / candidate.halfway))
    # A training error above the validation error is the jitter of large steps, which the last leg removes.
    return candidate.error * gain ** (doublings * (0.4 if fit < 0.5 else 0.85)) / min(2.5, max(1, fit)) ** 0.5


def _compile() -> Future:
    """Compile the training kernels beside the first trials. Only a fresh installation takes long."""
    pool = ThreadPoolExecutor(1, "keras-minn")
    future = pool.submit(lambda: native.unavailable() or import_module("keras_minn.native.unet.machine"))
    pool.shutdown(wait=False)
    return future
