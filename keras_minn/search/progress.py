"""How far a search has come, and that as the plain values of a checkpoint."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

from keras_minn.networks.model import Part
from keras_minn.networks.storage import from_objects, to_objects
from keras_minn.search import families
from keras_minn.search.candidate import Phase, Spec, State
from keras_minn.search.entry import Entry
from keras_minn.search.jobs import Job
from keras_minn.search.race import Race, Turn


@dataclass(frozen=True, eq=False)
class Finished:
    """A job's result: its part of the model, what the report says of it, and the seconds that it took."""

    part: Part
    curves: dict[str, list[float]]
    details: dict[str, Any]
    seconds: float


@dataclass(eq=False)
class Progress:
    """The jobs, and the results of those that are finished.

    Attributes:
        planning: the seconds that it took to plan the jobs, which no one of them should have to pay.
    """

    jobs: list[Job]
    finished: list[Finished] = field(default_factory=list)
    planning: float = 0.0

    @property
    def seconds(self) -> float:
        return self.planning + sum(each.seconds for each in self.finished)

    def to_plain(self) -> dict[str, Any]:
        records = [vars(each) | {"part": to_objects(each.part)} for each in self.finished]
        return {"jobs": [asdict(job) for job in self.jobs], "records": records, "planning": self.planning}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> Self:
        finished = [Finished(**each | {"part": from_objects(each["part"])}) for each in stored["records"]]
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
    by_key = {family.key: family for family in (*families.FAMILIES, *families.RETIRED)}
    entries: list[Entry] = []
    for place, own in enumerate(stored["entries"]):
        family = by_key[own["family"]]
        base = None if own["base"] is None else entries[own["base"]]
        spec = None
        if own["design"] is not None:
            spec = Spec(family.kind, own["design"], race.seed_of(place), base.state if base else None)
        entries.append(Entry(family, spec, State(**own["state"]), base, own["note"], own["seconds"], own["rate"]))
    turn = stored["turn"]
    if turn:
        turn = Turn(entries[turn["entry"]], turn["until"], Phase(turn["phase"]))
    race.resume(entries, turn, stored["now"])
