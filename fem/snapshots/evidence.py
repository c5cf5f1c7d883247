"""Finding each sample's row in a table of parameters, by the values in the samples' names or by their times."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from fem.formats.names import listed, without_unit
from fem.snapshots import naming
from fem.snapshots.fields import Field
from fem.snapshots.naming import Slot

_MOST_WAYS = 200  # of giving the numbers in the names to columns, of which two that differ suffice to refuse
REMEDY = "Add a column `file` with each sample's name, or a column `run` with the number in it."


class _Link(NamedTuple):
    """A number in the names that a column holds too. `keys` is the column in the digits of the names."""

    slot: Slot
    column: int
    named: bool
    keys: np.ndarray


@dataclass(frozen=True)
class Match:
    """For each sample its row, by these `columns`. `weak` says that the names may merely count the runs."""

    order: list[int]
    columns: list[int]
    named: bool
    weak: bool
    unique: bool  # no two samples have the same values in their names
    complete: bool  # the names hold no other number


def by_values(table: Field, lead: Field) -> Match | None:
    """Raises where the names contradict the table, or fit it in two ways."""
    names = lead.stored.labels or lead.stored.settings
    columns = [without_unit(name) for name in table.stored.columns] or [""] * table.rows.shape[1]
    if len(table.rows) < 2:
        return None
    found = [(slots, list(_links(slots, table.rows, columns))) for slots in naming.spellings(names)]
    slots, links = max(found, key=lambda way: _strength(way[1]), default=([], []))
    _check_unmatched(table, lead, slots, links, columns)
    if not links:
        return _by_time(table, lead, columns)
    named = {link.slot.position for link in links if link.named}
    links = [link for link in links if link.named or link.slot.position not in named]
    # A run number beside real values says nothing more, and may equal a column by chance.
    sure = [link for link in links if link.named or not naming.counts(np.unique(link.slot.values))]
    if sure and len(set(zip(*(link.slot.values for link in sure), strict=True))) == len(names):
        links = sure
    positions = sorted({link.slot.position for link in links})
    ways = islice(product(*([link for link in links if link.slot.position == p] for p in positions)), _MOST_WAYS)
    orders = {tuple(rows): way for way in ways if (rows := _order(way))}
    if not orders:
        if named:
            raise ValueError(
                f"The {table.role} and the {lead.role} do not pair up: the values in names such as {names[0]!r} are "
                f"combined otherwise than in the table. Check the table. {REMEDY}"
            )
        return None
    if len({table.rows[list(order)].tobytes() for order in orders}) > 1:
        raise ValueError(
            f"The {table.role} can be paired with the {lead.role} in two ways: the numbers in names such as "
            f"{names[0]!r} fit several columns. Name the values in the names, as in k2_q5. Or: {REMEDY}"
        )
    order, way = next(iter(orders.items()))
    keys = list(zip(*(link.slot.values for link in way), strict=True))
    unique = len(set(keys)) == len(set(zip(keys, map(bytes, table.rows[list(order)]), strict=True)))
    weak = len(way) == 1 and not way[0].named and naming.counts(way[0].slot.values)
    complete = len(way) == len({slot.position for slot in slots})
    return Match(list(order), [link.column for link in way], bool(named), weak, unique, complete)


def _links(slots: list[Slot], rows: np.ndarray, columns: Sequence[str]) -> Iterator[_Link]:
    for slot in slots:
        called = _called(slot, columns)
        for j in called or range(len(columns)):
            if (keys := slot.keys(rows[:, j].astype(np.float64), bool(called))) is not None:
                yield _Link(slot, j, bool(called), keys)


def _called(slot: Slot, columns: Sequence[str]) -> list[int]:
    """The columns whose name stands before the number: the longest such, and in the same case if one is."""
    ranks = {
        j: (len(name), name in slot.before[-len(name) - 3 :]) for j, name in enumerate(columns) if slot.is_called(name)
    }
    return [j for j, rank in ranks.items() if rank == max(ranks.values())]


def _strength(links: list[_Link]) -> tuple[int, int]:
    return len({link.column for link in links if link.named}), len({link.column for link in links})


def _order(links: Sequence[_Link]) -> list[int] | None:
    own, theirs = np.array([link.slot.values for link in links]), np.array([link.keys for link in links])
    samples, rows = np.lexsort(own), np.lexsort(theirs)
    return rows[np.argsort(samples)].tolist() if np.array_equal(own[:, samples], theirs[:, rows]) else None


def _check_unmatched(table: Field, lead: Field, slots: list[Slot], links: list[_Link], columns: list[str]) -> None:
    """Refuse values that are a column's, by their name or because most are, although some have no row."""
    names, linked = lead.stored.labels or lead.stored.settings, {link.slot.position for link in links}
    for slot in (slot for slot in slots if slot.position not in linked):
        called = _called(slot, columns)
        twin = any(other.position == slot.position and other.whole for other in slots)  # T-1, T-2 may be runs of T
        stated = not twin or slot.before.rstrip().endswith("=")
        for j in called or range(len(columns)) if not twin or called else ():
            lone = slot.lone(table.rows[:, j])
            most = 2 * len(lone) < len(names) and len(np.unique(slot.values)) > 3
            if (called and stated and not links) or (most and (called or len(lone))):
                column = f"column {columns[j]!r}" if columns[j] else f"column {j}"
                cause = f"{names[lone[0]]!r} has no partner in" if len(lone) else "their values do not repeat as in"
                raise ValueError(
                    f"The {table.role} and the {lead.role} do not pair up: {cause} {column}. "
                    "Give the table one row for each sample, in the units of the names."
                )


def _by_time(table: Field, lead: Field, columns: list[str]) -> Match | None:
    times = np.array([origin.time for origin in lead.stored.origins], float)
    if len(np.unique(times[np.isfinite(times)])) == len(table.rows):
        slot = Slot(0, "", times, 1e-4 * np.abs(times))
        for j, name in enumerate(columns):
            # Steps that are only counted may equal a thickness `t` by chance.
            timed = name.casefold() == "time" or (name == "t" and not naming.counts(times))
            if timed and (keys := slot.keys(table.rows[:, j].astype(np.float64), True)) is not None:
                return Match(_order([_Link(slot, j, True, keys)]) or [], [j], True, False, True, True)
    return None


def check_sorted(lead: Field) -> None:
    """Before files are paired by position: refuse if the values in their names, as `1e-05` or `-2`, sort otherwise."""
    names = lead.stored.labels
    for slots in naming.spellings(names):
        if len(slots) == 1 and not slots[0].whole and (np.diff(slots[0].values) < 0).any():
            rising = [names[i] for i in np.argsort(slots[0].values)]
            raise ValueError(
                f"The {lead.role} can be paired in two ways: sorted by name, as {listed(names, 3)}, or by the values "
                f"in the names, as {listed(rising, 3)}. Give a table that holds those values. Or: {REMEDY}"
            )
    numbers = [len(re.findall(r"\d+", name)) for name in names]
    if min(numbers) and len(set(numbers)) > 1 and not any(naming.spellings(names)):
        lead.doubt(
            f"The numbers in the names of the {lead.role} follow no one pattern, so the samples are paired by "
            f"position, sorted as {listed(names, 4)}. Check that order. Or: {REMEDY}"
        )
