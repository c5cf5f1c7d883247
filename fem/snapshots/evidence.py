"""Finding each sample's row in a table of parameters, by the values in the samples' names or by their times."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem.formats.names import listed, without_unit
from fem.snapshots import naming
from fem.snapshots.fields import Field
from fem.snapshots.naming import Slot

_MOST_WAYS = 200  # of giving the numbers in the names to columns, of which two that differ suffice to refuse
_FEWEST_TELLING = 4  # different values in the names: fewer may be in a column by chance
_SEPARATORS = 3  # characters that may stand between a name and its number, as in "k = 4"
_TIME_ROUNDING = 1e-4  # relative: a table may print its times with five digits
REMEDY = "Add a column `file` with each sample's name, or a column `run` with the number in it."


class _Link(NamedTuple):
    """A number in the names that a column holds too. `keys` is the column in the digits of the names."""

    slot: Slot
    column: int
    named: bool
    keys: np.ndarray


@dataclass(frozen=True)
class Match:
    """How the names of the samples fit a table.

    Attributes:
        order: for each sample its row.
        columns: the columns whose values are in the names.
        named: whether the names also hold the name of such a column.
        weak: whether the names may merely count the runs.
        unique: whether samples with the same values in their names also have the same rows.
        complete: whether the names hold no other number.
    """

    order: list[int]
    columns: list[int]
    named: bool
    weak: bool
    unique: bool
    complete: bool


def by_values(table: Field, lead: Field) -> Match | None:
    """How the table's rows fit the samples of `lead`. Raises where the names contradict it, or fit it in two ways."""
    names = lead.stored.labels or lead.stored.settings
    columns = [without_unit(name) for name in table.stored.columns] or [""] * table.rows.shape[1]
    if len(table.rows) < 2:
        return None
    found = [(slots, list(_links(slots, table.rows, columns))) for slots in naming.spellings(names)]
    slots, links = max(found, key=lambda way: _strength(way[1]), default=([], []))
    _check_unmatched(table, lead, slots, links, columns)
    if not links:
        return _by_time(table, lead, columns)
    named = any(link.named for link in links)
    orders = _orders(_telling(links, len(names)))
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
    keys = _keys(way)
    keys_with_rows = zip(keys, map(bytes, table.rows[list(order)]), strict=True)
    return Match(
        order=list(order),
        columns=[link.column for link in way],
        named=named,
        weak=len(way) == 1 and not way[0].named and naming.counts(way[0].slot.values),
        unique=len(set(keys)) == len(set(keys_with_rows)),
        complete=len(way) == len({slot.position for slot in slots}),
    )


def _keys(links: Sequence[_Link]) -> list[tuple[float, ...]]:
    """For each sample the values that these links take from its name."""
    return list(zip(*(link.slot.values for link in links), strict=True))


def _telling(links: list[_Link], count: int) -> list[_Link]:
    """The links without those that better ones make needless, for `count` samples."""
    named = {link.slot.position for link in links if link.named}
    links = [link for link in links if link.named or link.slot.position not in named]
    # A run number beside real values says nothing more, and may equal a column by chance.
    sure = [link for link in links if link.named or not naming.counts(np.unique(link.slot.values))]
    return sure if sure and len(set(_keys(sure))) == count else links


def _orders(links: list[_Link]) -> dict[tuple[int, ...], tuple[_Link, ...]]:
    """The orders of rows that come of taking one link for each number in the names, each with those links."""
    positions = sorted({link.slot.position for link in links})
    choices = [[link for link in links if link.slot.position == position] for position in positions]
    orders = {}
    for way in islice(product(*choices), _MOST_WAYS):
        if rows := _order(way):
            orders[tuple(rows)] = way
    return orders


def _links(slots: list[Slot], rows: np.ndarray, columns: Sequence[str]) -> Iterator[_Link]:
    for slot in slots:
        called = _called(slot, columns)
        for j in called or range(len(columns)):
            if (keys := slot.keys(rows[:, j].astype(np.float64), bool(called))) is not None:
                yield _Link(slot, j, bool(called), keys)


def _called(slot: Slot, columns: Sequence[str]) -> list[int]:
    """The columns whose name stands before the number: the longest such, and in the same case if one is."""
    ranks = {}
    for j, name in enumerate(columns):
        if slot.is_called(name):
            same_case = name in slot.before[-len(name) - _SEPARATORS :]
            ranks[j] = (len(name), same_case)
    return [j for j, rank in ranks.items() if rank == max(ranks.values())]


def _strength(links: list[_Link]) -> tuple[int, int]:
    return len({link.column for link in links if link.named}), len({link.column for link in links})


def _order(links: Sequence[_Link]) -> list[int] | None:
    """For each sample the row that has its values, or `None` if the table combines the values otherwise."""
    own = np.array([link.slot.values for link in links])
    theirs = np.array([link.keys for link in links])
    samples = np.lexsort(own)
    rows = np.lexsort(theirs)
    return rows[np.argsort(samples)].tolist() if np.array_equal(own[:, samples], theirs[:, rows]) else None


def _check_unmatched(table: Field, lead: Field, slots: list[Slot], links: list[_Link], columns: list[str]) -> None:
    """Refuse values that are a column's, by their name or because most are, although some have no row."""
    names = lead.stored.labels or lead.stored.settings
    linked = {link.slot.position for link in links}
    for slot in slots:
        called = _called(slot, columns)
        # T-1, T-2 may be runs of T.
        may_count = any(other.position == slot.position and other.whole for other in slots)
        if slot.position in linked or (may_count and not called):
            continue
        stated = not may_count or slot.before.rstrip().endswith("=")
        for j in called or range(len(columns)):
            lone = slot.lone(table.rows[:, j])
            most_are_there = 2 * len(lone) < len(names) and len(np.unique(slot.values)) >= _FEWEST_TELLING
            if (called and stated and not links) or (most_are_there and (called or len(lone))):
                column = f"column {columns[j]!r}" if columns[j] else f"column {j}"
                cause = f"{names[lone[0]]!r} has no partner in" if len(lone) else "their values do not repeat as in"
                raise ValueError(
                    f"The {table.role} and the {lead.role} do not pair up: {cause} {column}. "
                    "Give the table one row for each sample, in the units of the names."
                )


def times_of(field: Field) -> np.ndarray | None:
    """The time of each sample, if they are steps and not all at one time."""
    times = np.array([origin.time for origin in field.stored.origins], float)
    are_steps = len(times) == len(field.rows) > 1 and not field.stored.lengths and np.isfinite(times).all()
    return times if are_steps and np.ptp(times) > 0 else None


def as_listed(field: Field) -> list[int]:
    """For each sample its place as the files list them. Reading sorts a collection's steps by their times."""
    files: dict[Path, int] = {}
    origins = field.stored.origins
    if len(origins) != len(field.rows) or field.stored.labels or any(origin.listed is None for origin in origins):
        return list(range(len(field.rows)))
    keys = [(files.setdefault(origin.listed[0], len(files)), origin.listed[1]) for origin in origins if origin.listed]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__)).tolist()


def _by_time(table: Field, lead: Field, columns: list[str]) -> Match | None:
    """The match by a column that holds the times of the steps. A sweep often writes a parameter as the time."""
    times = times_of(lead)
    if times is None:
        return None
    slot = Slot(0, "", times, naming.tolerances(times, _TIME_ROUNDING))
    listing = as_listed(lead)
    merely_count = naming.counts(times) and listing == sorted(listing) and bool((np.diff(times) > 0).all())
    matches = []
    for j, name in enumerate(columns):
        # Steps that are only counted may equal a thickness `t` by chance.
        named = name.casefold() == "time" or (name == "t" and not merely_count)
        keys = slot.keys(table.rows[:, j].astype(np.float64), named)
        if keys is None:
            if not merely_count:
                _check_most_times(table, lead, slot, j)
        elif np.array_equal(keys[listing], times):
            return Match(listing, [j], named, weak=False, unique=True, complete=named)
        elif merely_count and not named:
            table.doubt(
                f"The steps of the {lead.role} are paired by position, but their times are also the values of column "
                f"{name or j!r} of the {table.role}, in another order. If they are that parameter, sort by it."
            )
        else:
            order = _order([_Link(slot, j, True, keys)]) or []
            unique = len(np.unique(times)) == len(times)
            matches.append(Match(order, [j], named, weak=False, unique=unique, complete=named))
    matches = [match for match in matches if match.named] or matches
    if len({tuple(match.order) for match in matches}) > 1:
        raise ValueError(
            f"The {table.role} can be paired with the {lead.role} in two ways: the times fit several columns. "
            "List the rows in the order of the steps."
        )
    return matches[0] if matches else None


def _check_most_times(table: Field, lead: Field, slot: Slot, j: int) -> None:
    """Refuse a column that holds most of the times, in another order than the steps."""
    column = table.rows[:, j].astype(np.float64)
    lone = slot.lone(column)
    in_place = np.count_nonzero(np.abs(column[as_listed(lead)] - slot.values) <= slot.margins)
    found = len(np.unique(np.delete(slot.values, lone)))
    if len(lone) and found >= _FEWEST_TELLING and 2 * len(lone) < len(column) and 2 * in_place < len(column):
        name = table.stored.columns[j] if table.stored.columns else j
        raise ValueError(
            f"The {table.role} and the {lead.role} do not pair up: most of the times are in column {name!r}, but "
            f"{slot.values[lone[0]]:g} is not. Give the table one row for each step."
        )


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
