"""Making sure that the k-th input belongs to the k-th output: by the samples' number, labels and values."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fem.formats.names import listed, without_unit
from fem.snapshots import evidence, naming, noise
from fem.snapshots.fields import Field

_FEWEST_COUNTED = 5  # a shorter column may count by chance
_MEAN_STEP = 1.25  # of run numbers, which lack those of a few failed runs
_TIME_ROUNDING = 1e-6  # relative: a file may keep its times in single precision
_LONGEST_SYMBOL = 2  # letters: such a name in the samples' names, as `k` in `k_1.vtu`, is a parameter's

Readings = Sequence[Field | ValueError]


def choose(readings: Sequence[Readings], samples_in: str | None) -> list[Field]:
    """One reading of each array, such that all have as many samples. Refuses where rows and columns both would do."""
    ways = consistent(readings)
    if samples_in is not None:
        return ways[0]
    if len(ways) > 1:  # as many samples as the mesh has cells, say
        ways.sort(key=_has_noise)
    for chosen, others in zip(ways[0], readings, strict=True):
        if _is_ambiguous(chosen, others):
            raise ValueError(
                f"The {chosen.role} have the square shape {chosen.stored.values.shape}, so it is ambiguous whether a "
                'sample is a row or a column (transposed). Pass samples_in="rows" or samples_in="columns".'
            )
    return ways[0]


def agree(readings: Sequence[Readings]) -> bool:
    """Whether the arrays can all be read with one number of samples."""
    counts = [{len(way.rows) for way in each if isinstance(way, Field)} for each in readings]
    return bool(set.intersection(*counts))


def consistent(readings: Sequence[Readings]) -> list[list[Field]]:
    """The ways to read all arrays with one number of samples, the likeliest first. The last array leads."""
    fields = [[reading for reading in each if isinstance(reading, Field)] for each in readings]
    for each, usable in zip(readings, fields, strict=True):
        if not usable and isinstance(each[0], ValueError):
            raise each[0]
    ways = []
    for count in dict.fromkeys(len(last.rows) for last in fields[-1]):
        fitting = [_with_count(each, count) for each in fields]
        if all(fitting):
            ways.append([each[0] for each in fitting])
    if not ways:
        raise _inconsistency(readings, fields)
    return ways


def pair_up(fields: Sequence[Field]) -> None:
    """Bring the samples into one order: that of the last field that names them. Refuses evidence that half matches."""
    lead = _lead(fields)
    orders = _orders(fields, lead)
    loose = [field for field, order in orders.items() if order is None]
    for field, order in orders.items():
        if order is None or order == sorted(order):
            continue
        if loose:
            raise ValueError(
                f"The {field.role} and the {lead.role} list their samples in different orders, so those without "
                "labels cannot be paired. Sort them alike."
            )
        field.reorder(order)
    if loose:
        _check_listing([lead, *loose])
        if lead.stored.labels and len(loose) == len(orders):
            evidence.check_sorted(lead)
        _note_pairing_by_position(lead, loose)
    for field in fields:
        _check_counters(field)


def _has_noise(fields: Sequence[Field]) -> bool:
    return any(field.space and noise.is_noise(field.space, field.rows) for field in fields)


def _is_ambiguous(chosen: Field, readings: Readings) -> bool:
    """Whether the array would be a field of as many samples if it were turned."""
    if chosen.space is None:
        return False
    count = len(chosen.rows)
    is_square = chosen.layout is not None and count in (len(chosen.layout.entries), chosen.layout.entries.size)
    # Outside MATLAB, as many samples as components or grid lines is too usual to question.
    if not is_square and not chosen.stored.column_major:
        return False
    turned = [way for way in readings if isinstance(way, Field) and way.space and way.transposed != chosen.transposed]
    return bool(_with_count(turned, count))


def _with_count(fields: Sequence[Field], count: int) -> list[Field]:
    return [field for field in fields if len(field.rows) == count]


def _inconsistency(readings: Sequence[Readings], fields: Sequence[Sequence[Field]]) -> ValueError:
    """Why no readings agree in their number of samples: the failure of a likelier one, or else the two numbers."""
    last = fields[-1][0]
    if last.space is None and isinstance(readings[-1][0], ValueError):  # it was meant as a field
        return readings[-1][0]
    odd = next(k for k, each in enumerate(fields) if not _with_count(each, len(last.rows)))
    likeliest = readings[odd][0]
    if isinstance(likeliest, ValueError):
        return likeliest
    first = next((field for field in fields[odd] if field.space is not None), likeliest)
    message = f"The {_called(first)} hold {len(first.rows)} samples and the {_called(last)} {len(last.rows)}"
    if lone := _unpaired(first, last) or _unpaired(last, first):
        message += f"; {lone!r} has no partner"
    message += ". Give one of each per sample."
    times = {origin.time for origin in last.stored.origins}
    if len(times) > 1 and len(last.rows) > len(first.rows):
        message += " Each time step is a sample; NAME@last takes the last of each file."
    if last.stored.times:
        message += " Each series is a run, unless the inputs have a sample for each step."
    return ValueError(message)


def _names(field: Field) -> tuple[str, ...]:
    return field.stored.labels or field.stored.settings


def _lead(fields: Sequence[Field]) -> Field:
    """The field whose order the others take: the last with names, unless the very last comes with its own files."""
    last = fields[-1]
    named = [field for field in fields if _names(field)]
    if not last.stored.origins:
        return named[-1] if named else last
    on_mesh = [field for field in named if field.space is not None]
    return on_mesh[-1] if on_mesh and not _names(last) else last


def _orders(fields: Sequence[Field], lead: Field) -> dict[Field, list[int] | None]:
    """The order of each field that is not in the table of `lead`. What pairs one column of a table pairs them all."""
    orders: dict[Field, list[int] | None] = {}
    for field in fields:
        if field is lead:
            continue
        if _share_table(field, lead):
            field.notes.append("paired by the table's rows")
            continue
        earlier = next((orders[other] for other in orders if _share_table(field, other)), None)
        orders[field] = earlier or _order(field, lead)
    for field, other in product(orders, orders):
        if _share_table(field, other):
            orders[field] = orders[field] or orders[other]
    return orders


def _share_table(field: Field, other: Field) -> bool:
    return field.table is not None and field.table == other.table


def _note_pairing_by_position(lead: Field, loose: Sequence[Field]) -> None:
    for field in (lead, *loose):
        if field.stored.labels and _is_shuffled(naming.distinction(field.stored.labels)):
            field.doubt(
                f"The samples of the {field.role} are not in the order of their numbers. They are paired as they stand."
            )
    for field in loose:
        field.notes.append("paired by position")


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
    if failure and (match is None or match.weak):
        raise failure
    if match is not None and (labelled is None or (match.named and match.unique)):
        return _by_match(field, lead, match, labelled)
    if labelled is None and (timed := _by_times(field, lead)):
        field.notes.append("paired by their times")
        return timed
    if labelled:
        field.notes.append("paired by labels" if labelled == sorted(labelled) else "samples reordered by their labels")
    return labelled


def _by_times(field: Field, lead: Field) -> list[int] | None:
    """The order of two series whose steps have the same times, each once."""
    own = evidence.times_of(field)
    theirs = evidence.times_of(lead)
    if own is None or theirs is None or len(np.unique(own)) < len(own):
        return None
    if (np.abs(np.sort(own) - np.sort(theirs)) > naming.tolerances(np.sort(own), _TIME_ROUNDING)).any():
        return None
    return np.argsort(own)[np.argsort(np.argsort(theirs))].tolist()


def _check_listing(fields: Sequence[Field]) -> None:
    """Before pairing by position: refuse a collection whose steps are not listed by time, unless all are alike."""
    listings = [evidence.as_listed(field) for field in fields]
    for field, listing in zip(fields, listings, strict=True):
        if listing != sorted(listing) and any(other != listing for other in listings):
            raise ValueError(
                f"The {field.role} can be paired in two ways: as the file lists its steps, or in the order of the "
                "times. Give a table that holds the times, in a column `time`."
            )


def _by_match(field: Field, lead: Field, match: evidence.Match, labelled: list[int] | None) -> list[int] | None:
    """The order that the values in the names give. Refuses if the labels, or the positions, are as likely."""
    names = field.stored.columns
    columns = listed([names[j] if names else f"column {j}" for j in match.columns])
    contradicted = False
    if labelled is not None and not match.complete:
        contradicted = bool((field.rows[labelled] != field.rows[match.order]).any())
    reorders = match.order != sorted(match.order)
    if contradicted or (reorders and (match.weak or not match.unique)):
        rival = "labels" if labelled else "position"
        remedy = "Mend the table or the names." if labelled else evidence.REMEDY
        place = f"names such as {_names(lead)[0]!r}" if _names(lead) else "the times of the steps"
        if not _names(lead):
            remedy = "List the rows in the order of the steps."
        raise ValueError(
            f"The {field.role} can be paired with the {lead.role} in two ways: by {rival}, or by the values of "
            f"{columns} in {place}. {remedy}"
        )
    if match.weak:
        return None
    field.vouched = match.columns if match.named else []
    field.notes.append(f"paired by the values of {columns}")
    return match.order


def _by_labels(field: Field, lead: Field) -> list[int] | None:
    """The order that the names of the samples give, or `None` if they give none."""
    own = _names(field)
    theirs = _names(lead)
    if not own or not theirs or bool(field.stored.labels) != bool(lead.stored.labels):
        return None
    ids, wanted = naming.partners(own, theirs)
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
    if field.space is not None or field.output or len(field.rows) < _FEWEST_COUNTED or field.rows.shape[1] < 2:
        return
    for j, (name, column) in enumerate(zip(field.stored.columns, field.rows.T, strict=False)):
        is_symbol = j in field.vouched and len(name) <= _LONGEST_SYMBOL
        if name == without_unit(name) and not is_symbol and _could_number_runs(column):
            field.doubt(
                f"Column {name!r} of the {field.role} counts the samples, and is used as a parameter. "
                "If it numbers the runs, call it `run`."
            )


def _could_number_runs(column: np.ndarray) -> bool:
    steps = np.diff(column)
    rises_by_whole_steps = (steps >= 1).all() and (steps == steps.round()).all()
    return bool(column[0] in (0, 1) and rises_by_whole_steps and steps.mean() < _MEAN_STEP)


def _called(field: Field) -> str:
    return f"{field.role} (transposed)" if field.transposed else field.role


def _are_numbers(ids: list[tuple]) -> bool:
    return all(len(key) == 1 and isinstance(key[0], float) for key in ids)


def _is_shuffled(ids: list[tuple]) -> bool:
    return _are_numbers(ids) and ids != sorted(ids)


def _shifted(ids: list[tuple], wanted: list[tuple]) -> bool:
    """Whether both are numbers that differ by a constant, as when one list counts from 0 and the other from 1."""
    return _are_numbers(ids + wanted) and len({round(a - b, 9) for (a,), (b,) in zip(ids, wanted, strict=True)}) == 1


def _unpaired(field: Field, other: Field) -> str | None:
    """The name of a sample of `field` that `other` lacks, if the two share any."""
    if not _names(field) or not _names(other):
        return None
    ids, theirs = naming.identities(_names(field), _names(other))
    partners = set(theirs)
    lone = (label for label, key in zip(_names(field), ids, strict=True) if key not in partners)
    return next(lone, None) if partners & set(ids) else None
