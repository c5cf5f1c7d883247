"""Making sure that the k-th input belongs to the k-th output, by the samples' number and by their labels."""

import re
from collections.abc import Sequence
from dataclasses import replace

from fem.snapshots import noise
from fem.snapshots.fields import Field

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
    odd = next(i for i, each in enumerate(fields) if all(len(field.rows) != len(last.rows) for field in each))
    if isinstance(error := readings[odd][0], ValueError):
        raise error
    first = next((field for field in fields[odd] if field.space is not None), fields[odd][0])
    lone = _unpaired(first, last) or _unpaired(last, first)
    raise ValueError(
        f"The {_called(first)} hold {len(first.rows)} samples and the {_called(last)} {len(last.rows)}"
        f"{f'; {lone!r} has no partner' * bool(lone)}. Give one of each per sample."
    )


def pair_up(fields: Sequence[Field]) -> None:
    """Bring labelled samples into one order: that of the last labelled field. Refuses labels that half match."""
    *others, lead = [field for field in fields if field.stored.labels] or [fields[-1]]
    wanted = _ids(lead.stored.labels) if lead.stored.labels else []
    numbered = all(len(key) == 1 and isinstance(key[0], float) for key in wanted)
    if numbered and wanted != sorted(wanted) and any(not field.stored.labels for field in fields):
        lead.doubts.append(
            f"The samples of the {lead.role} are not in the order of their numbers. They are paired as they stand."
        )
    for field in others:
        ids = _ids(field.stored.labels)
        if ids == wanted or not set(ids) & set(wanted) or len(set(ids)) < len(ids):
            continue
        if set(ids) == set(wanted):
            if any(not other.stored.labels for other in fields):
                raise ValueError(
                    f"The {field.role} and the {lead.role} list their samples in different orders, so those without "
                    "labels cannot be paired. Sort them alike."
                )
            row = {key: i for i, key in enumerate(ids)}
            order = [row[key] for key in wanted]
            field.rows = field.rows[order]
            field.stored = replace(field.stored, labels=tuple(field.stored.labels[i] for i in order))
            field.notes.append("samples reordered by their labels")
        elif _shifted(ids, wanted):
            field.doubts.append(
                f"The {field.role} are numbered differently from the {lead.role}: {field.stored.labels[0]!r} is "
                f"paired with {lead.stored.labels[0]!r}, and so on."
            )
        else:
            raise ValueError(
                f"The {field.role} and the {lead.role} do not pair up: {_unpaired(field, lead)!r} and "
                f"{_unpaired(lead, field)!r} have no partner. Give the two parts of a sample the same number."
            )


def _called(field: Field) -> str:
    return field.role + " (transposed)" * field.transposed


def _ids(labels: Sequence[str]) -> list[tuple]:
    """What tells the labels apart: the numbers in them that vary, or else the text that does."""
    numbers = [tuple(map(float, re.findall(r"\d+(?:\.\d+)?", label))) for label in labels]
    if len({len(row) for row in numbers}) == 1:
        varying = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
        if len(set(ids := list(zip(*varying, strict=True)))) == len(labels):
            return ids
    start = _common(labels)
    end = _common([label[start:][::-1] for label in labels])
    return [(label[start : len(label) - end],) for label in labels]


def _common(labels: Sequence[str]) -> int:
    """The length of the start that all labels share."""
    low, high = min(labels), max(labels)
    return next((i for i, (a, b) in enumerate(zip(low, high, strict=False)) if a != b), len(low))


def _shifted(ids: list[tuple], wanted: list[tuple]) -> bool:
    if not all(len(key) == 1 and isinstance(key[0], float) for key in ids + wanted):
        return False
    return len({round(a - b, 9) for (a,), (b,) in zip(ids, wanted, strict=True)}) == 1


def _unpaired(field: Field, other: Field) -> str | None:
    if not field.stored.labels or not other.stored.labels:
        return None
    ids, partners = _ids(field.stored.labels), set(_ids(other.stored.labels))
    lone = (label for label, key in zip(field.stored.labels, ids, strict=True) if key not in partners)
    return next(lone, None) if partners & set(ids) else None
