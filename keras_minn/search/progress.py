"""How far a search has come, and that as the plain values of a checkpoint."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from keras_minn.networks.model import Part
from keras_minn.networks.storage import from_objects, to_objects
from keras_minn.search.candidate import Design, Phase, Spec, State
from keras_minn.search.choice import Option
from keras_minn.search.entry import Entry
from keras_minn.search.families import family_by_key, is_network
from keras_minn.search.jobs import Job
from keras_minn.search.plan import Plan
from keras_minn.search.race import Race, Turn


@dataclass(frozen=True, eq=False)
class Winner:
    """An entry that a job's model needs.

    Attributes:
        family: its key.
        share: in the average; zero if it is only a base, or only `steps_on` beyond the runs.
        base: the place of the winner that it corrects.
    """

    family: str
    design: Design
    seed: int
    state: State
    share: float
    base: int | None
    steps_on: bool


def winners_of(race: Race, chosen: Option) -> list[Winner]:
    """The chosen entries, the stepper, and their bases. A base comes before its correction."""
    needed = {*chosen.shares, *(entry.base for entry in chosen.shares), race.stepper()}
    entries = [entry for entry in race.entries if entry in needed]
    winners = []
    for entry in entries:
        assert entry.spec
        base = entries.index(entry.base) if entry.base else None
        state = replace(entry.state, predictions=State().predictions)  # they are large, and of no more use
        place = entry.family.key, entry.spec.design, entry.spec.seed
        winners.append(Winner(*place, state, chosen.shares.get(entry, 0.0), base, entry is race.stepper()))
    return winners


@dataclass(frozen=True, eq=False)
class Finished:
    """A job's result: its part of the model, what the report says of it, and the seconds that it took.

    With its `plan` and its `winners`, it can learn further runs.
    """

    part: Part
    curves: dict[str, list[float]]
    details: dict[str, Any]
    seconds: float
    plan: Plan | None = None
    winners: Sequence[Winner] = ()

    @property
    def network_seconds(self) -> float:
        """How long the networks among its winners have trained."""
        return sum(each.state.seconds for each in self.winners if family_by_key(each.family).network)

    def to_plain(self) -> dict[str, Any]:
        winners = [vars(each) | {"state": vars(each.state)} for each in self.winners]
        plan = self.plan.to_plain() if self.plan else None
        return vars(self) | {"part": to_objects(self.part), "plan": plan, "winners": winners}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> Self:
        winners = [Winner(**each | {"state": State(**each["state"])}) for each in stored["winners"]]
        plan = Plan.from_plain(stored["plan"]) if stored["plan"] else None
        return cls(from_objects(stored["part"]), stored["curves"], stored["details"], stored["seconds"], plan, winners)


@dataclass(eq=False)
class Progress:
    """The jobs, and the results of those that are finished.

    Attributes:
        planning: the seconds that it took to choose the forms and the jobs, which no one job should have to pay.
    """

    jobs: list[Job]
    finished: list[Finished] = field(default_factory=list)
    planning: float = 0.0

    @property
    def seconds(self) -> float:
        return self.planning + sum(each.seconds for each in self.finished)

    @property
    def closed_form_seconds(self) -> float:
        """The seconds that did not go to networks."""
        candidates = [candidate for each in self.finished for candidate in each.details["candidates"]]
        return self.planning + sum(each["seconds"] for each in candidates if not is_network(each["family"]))

    def to_plain(self) -> dict[str, Any]:
        records = [each.to_plain() for each in self.finished]
        return {"jobs": [asdict(job) for job in self.jobs], "records": records, "planning": self.planning}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> Self:
        finished = [Finished.from_plain(each) for each in stored["records"]]
        return cls([Job(**job) for job in stored["jobs"]], finished, stored["planning"])


def race_to_plain(race: Race) -> dict[str, Any]:
    race.catch_up()
    turn = None
    if race.turn:
        turn = {"entry": race.entries.index(race.turn.entry), "until": race.turn.until, "phase": race.turn.phase}
    return {"now": race.now, "entries": [_entry_to_plain(entry, race) for entry in race.entries], "turn": turn}


def _entry_to_plain(entry: Entry, race: Race) -> dict[str, Any]:
    return {
        "family": entry.family.key,
        "design": entry.spec.design if entry.spec else None,
        "state": vars(entry.state),
        "base": race.entries.index(entry.base) if entry.base else None,
        "note": entry.note,
        "seconds": entry.seconds,
        "rate": entry.rate,
    }


def resume_race(race: Race, stored: dict[str, Any]) -> None:
    """Let a new race go on from what `race_to_plain` gave."""
    entries: list[Entry] = []
    for place, own in enumerate(stored["entries"]):
        family = family_by_key(own["family"])
        base = None if own["base"] is None else entries[own["base"]]
        entry = Entry(family, None, State(**own["state"]), base, own["note"], own["seconds"], own["rate"])
        if own["design"] is not None:
            entry.spec = Spec(family.kind, own["design"], race.seed_of(place), entry.fitted_base)
        entries.append(entry)
    turn = stored["turn"]
    if turn:
        turn = Turn(entries[turn["entry"]], turn["until"], Phase(turn["phase"]))
    race.resume(entries, turn, stored["now"])
