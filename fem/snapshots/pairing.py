"""Making sure that the k-th input belongs to the k-th output: by the samples' number, labels and values."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

from fem.formats.names import listed, without_unit
from fem.snapshots import evidence, naming, noise
from fem.snapshots.fields import Field

_FEWEST_COUNTED = 5  # a shorter column may count by chance
_MEAN_STEP = 1.25  # of run numbers, which lack those of a few failed runs

Readings = Sequence[Field | ValueError]


def choose(readings: Sequence[Readings], samples_in: str | None) -> list[Field]:
    """One reading of each array, such that all have as many samples. Refuses where rows and columns both would do."""
    ways = consistent(readings)
    if len(ways) > 1 and samples_in is None:  # as many samples as the mesh has cells, say
        ways.sort(key=lambda way: any(f.space and noise.is_noise(f.space, f.rows) for f in way))
    for chosen, each in zip(ways[0], readings, strict=True):
        rivals = [f for f in each if isinstance(f, Field) and f.space and f.transposed != chosen.transposed]
        shape = chosen.stored.values.shape
        # Outside MATLAB, as many samples as components or grid lines is too usual to question.
        square = chosen.layout and len(chosen.rows) in (len(chosen.layout.entries), chosen.layout.entries.size)
        doubtful = samples_in is None and chosen.space and (square or chosen.stored.column_major)
        if doubtful and any(len(rival.rows) == len(chosen.rows) for rival in rivals):
            raise ValueError(
                f"The {chosen.role} have the square shape {shape}, so it is ambiguous whether a sample is a row "
                'or a column (transposed). Pass samples_in="rows" or samples_in="columns".'
            )
    return ways[0]


def consistent(readings: Sequence[Readings]) -> list[list[Field]]:
    """The ways to read all arrays with one number of samples, the likeliest first. The last array leads."""
    ways = []
    for each in readings:
        if all(isinstance(reading, ValueError) for reading in each):
            raise each[0]  # type: ignore[misc]
    fields = [[reading for reading in each if isinstance(reading, Field)] for each in readings]
    for count in dict.fromkeys(len(last.rows) for last in fields[-1]):
        way = [next((field for field in each if len(field.rows) == count), None) for each in fields]
        if None not in way:
            ways.append([field for field in way if field])
    if ways:
        return ways
    last = fields[-1][0]
    if last.space is None and isinstance(error := readings[-1][0], ValueError):  # it was meant as a field
        raise error
    odd = next(i for i, each in enumerate(fields) if all(len(field.rows) != len(last.rows) for field in each))
    if isinstance(error := readings[odd][0], ValueError):
        raise error
    first = next((field for field in fields[odd] if field.space is not None), fields[odd][0])
    lone = _unpaired(first, last) or _unpaired(last, first)
    steps = len({origin.time for origin in last.stored.origins}) > 1 and len(last.rows) > len(first.rows)
    raise ValueError(
        f"The {_called(first)} hold {len(first.rows)} samples and the {_called(last)} {len(last.rows)}"
        f"{f'; {lone!r} has no partner' * bool(lone)}. Give one of each per sample."
        + " Each time step is a sample; NAME@last takes the last of each file." * steps
        + " Each series is a run, unless the inputs have a sample for each step." * bool(last.stored.times)
    )


def pair_up(fields: Sequence[Field]) -> None:
    """Bring the samples into one order: that of the last field that names them. Refuses evidence that half matches."""
    telling = [f for f in fields if f.stored.labels or f.stored.settings or (f is fields[-1] and f.stored.origins)]
    lead = (telling or fields)[-1]
    if not _names(lead):
        lead = next((field for field in reversed(fields) if _names(field) and field.space is not None), lead)
    orders: dict[Field, list[int] | None] = {}
    for field in (field for field in fields if field is not lead):
        twin = next((other for other in (lead, *orders) if field.table and other.table == field.table), None)
        if twin is lead:
            field.notes.append("paired by the table's rows")
        else:
            orders[field] = (orders[twin] if twin else None) or _order(field, lead)
    for field, other in product(orders, orders):  # what pairs one column of a table pairs them all
        if field.table and field.table == other.table:
            orders[field] = orders[field] or orders[other]
    loose = [field for field, order in orders.items() if order is None]
    for field, order in orders.items():
        if order is not None and order != sorted(order):
            if loose:
                raise ValueError(
                    f"The {field.role} and the {lead.role} list their samples in different orders, so those without "
                    "labels cannot be paired. Sort them alike."
                )
            field.reorder(order)
    if loose and lead.stored.labels and len(loose) == len(orders):
        evidence.check_sorted(lead)
    for field in (lead, *loose) if loose else ():
        if field.stored.labels and _is_shuffled(naming.distinction(field.stored.labels)):
            field.doubt(
                f"The samples of the {field.role} are not in the order of their numbers. They are paired as they stand."
            )
    for field in loose:
        field.notes.append("paired by position")
    for field in fields:
        _check_counters(field)


def _names(field: Field) -> tuple[str, ...]:
    return field.stored.labels or field.stored.settings


def _order(field: Field, lead: Field) -> list[int] | None:
    """For each sample of `lead` that of `field`; `None` if only their positions pair them."""
    labelled, failure = None, None
    try:
        labelled = _by_labels(field, lead)
    except ValueError as error:
        failure = error  # the numbers in the names may be values, and not the runs that the table counts
    try:
        match = evidence.by_values(field, lead) if field.space is None else None
    except ValueError:
        if labelled is None:
            raise
        match = None
    if match is None or (labelled is not None and not (match.named and match.unique)):
        if failure:
            raise failure
        if labelled:
            field.notes.append(
                "paired by labels" if labelled == sorted(labelled) else "samples reordered by their labels"
            )
        return labelled
    columns = listed([field.stored.columns[j] if field.stored.columns else f"column {j}" for j in match.columns])
    moves = match.order != sorted(match.order)
    if match.weak and failure:
        raise failure
    contradicted = (
        labelled is not None and not match.complete and (field.rows[labelled] != field.rows[match.order]).any()
    )
    if contradicted or (moves and (match.weak or not match.unique)):
        raise ValueError(
            f"The {field.role} can be paired with the {lead.role} in two ways: "
            f"by {'labels' if labelled else 'position'}, or by the values of {columns} in names such as "
            f"{_names(lead)[0]!r}. " + ("Mend the table or the names." if labelled else evidence.REMEDY)
        )
    if match.weak:
        return None
    field.vouched = match.columns if match.named else []
    field.notes.append(f"paired by the values of {columns}")
    return match.order


def _by_labels(field: Field, lead: Field) -> list[int] | None:
    own, theirs = _names(field), _names(lead)
    if not own or not theirs or bool(field.stored.labels) != bool(lead.stored.labels):
        return None
    stems = [[Path(name).stem if Path(name).suffix[1:2].isalpha() else name for name in each] for each in (own, theirs)]
    same = set(stems[0]) == set(stems[1]) and len(set(stems[0])) == len(own)
    ids, wanted = ([(stem,) for stem in each] for each in stems) if same else naming.identities(own, theirs)
    if len(set(ids)) < len(ids):
        return None
    if set(ids) == set(wanted):
        row = {key: i for i, key in enumerate(ids)}
        return [row[key] for key in wanted]
    if not set(ids) & set(wanted):
        if _is_shuffled(ids) != _is_shuffled(wanted) and _are_numbers(ids + wanted) and not _shifted(ids, wanted):
            raise ValueError(
                f"The {field.role} can be paired with the {lead.role} in two ways: as they stand, or in the order of "
                f"their numbers, since {own[0]!r} and {theirs[0]!r} are numbered differently. Number them alike."
            )
        return None
    if not _shifted(ids, wanted):
        raise ValueError(
            f"The {field.role} and the {lead.role} do not pair up: {_unpaired(field, lead)!r} and "
            f"{_unpaired(lead, field)!r} have no partner. Give the two parts of a sample the same number."
        )
    field.doubt(
        f"The {field.role} are numbered differently from the {lead.role}: {own[0]!r} is paired with {theirs[0]!r}, "
        "and so on."
    )
    return None


def _check_counters(field: Field) -> None:
    """A parameter that goes 1, 2, 3, ... may be a run number under a name that is not known."""
    plain = field.space is None and not field.output
    if plain and field.stored.columns and len(field.rows) >= _FEWEST_COUNTED and field.rows.shape[1] > 1:
        for j, (name, column) in enumerate(zip(field.stored.columns, field.rows.T, strict=False)):
            symbol = j in field.vouched and len(name) <= 2  # as `k` is, beside `k_1.vtu`
            steps = np.diff(column)
            rises = column[0] in (0, 1) and (steps >= 1).all() and (steps == steps.round()).all()
            if name == without_unit(name) and not symbol and rises and steps.mean() < _MEAN_STEP:
                field.doubt(
                    f"Column {name!r} of the {field.role} counts the samples, and is used as a parameter. "
                    "If it numbers the runs, call it `run`."
                )


def _called(field: Field) -> str:
    return field.role + " (transposed)" * field.transposed


def _are_numbers(ids: list[tuple]) -> bool:
    return all(len(key) == 1 and isinstance(key[0], float) for key in ids)


def _is_shuffled(ids: list[tuple]) -> bool:
    return _are_numbers(ids) and ids != sorted(ids)


def _shifted(ids: list[tuple], wanted: list[tuple]) -> bool:
    return _are_numbers(ids + wanted) and len({round(a - b, 9) for (a,), (b,) in zip(ids, wanted, strict=True)}) == 1


def _unpaired(field: Field, other: Field) -> str | None:
    if not _names(field) or not _names(other):
        return None
    ids, theirs = naming.identities(_names(field), _names(other))
    partners = set(theirs)
    lone = (label for label, key in zip(_names(field), ids, strict=True) if key not in partners)
    return next(lone, None) if partners & set(ids) else None
