"""Choosing among a file's arrays or columns by name."""

import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from fem.formats.components import usual_order
from fem.formats.limits import check_room
from fem.formats.stored import Stored

_UNIT = re.compile(r"[ _]+\(.*\)$|\s*\[[^\[\]]*\]$")
_COMPONENT = re.compile(r":\d$")
_AXES = {axis: i % 3 for i, axis in enumerate("xyzXYZ")}
_MOST_FIELDS = 9  # more columns than this, all named differently, are samples
_LONGEST_NAME, _LONGEST_SHOWN = 200, 60  # characters; a damaged file may have a whole line for a name
_MOST_OFFERED = 30  # names in a message that asks for a choice


class Absent(ValueError):
    """A file, or one of its steps, lacks the field that was asked for."""


def without_unit(name: str) -> str:
    """A name without its unit."""
    return _UNIT.sub("", name[:_LONGEST_NAME].strip()) or name


def choose(arrays: Mapping[str, np.ndarray], wanted: str | None, path: Path) -> Stored:
    """The array of that name. A group or a pattern gives a sample an array, and `a,b` gives components."""
    names = list(arrays)
    if wanted is None and len(names) == 1:
        wanted = names[0]
    if wanted is not None:
        for name in (wanted, wanted.lstrip("/"), wanted.replace(".", "/")):
            if name in arrays:
                return Stored(arrays[name], name.rpartition("/")[2])
        if series := _series(arrays, wanted.strip("/"), path):
            return series
        if "," in wanted:
            parts = [choose(arrays, part.strip(), path) for part in wanted.split(",")]
            components = {str(i): part.values for i, part in enumerate(parts)}
            values = stack(components, list(components))
            names = [part.name for part in parts]
            whole = np.moveaxis(values, 0, -1)
            return Stored(whole, wanted, parts[0].samples_first, labels=parts[0].labels, components=tuple(names))
    if not names:
        raise ValueError("it holds no array of numbers. Save the snapshots as a plain numeric array.")
    raise ValueError(ask_to_choose("arrays", names, wanted, path))


def _series(arrays: Mapping[str, np.ndarray], pattern: str, path: Path) -> Stored | None:
    """The arrays of a group or a pattern as samples, if their names differ only in numbers."""
    members = [name for name in arrays if fnmatchcase(name, pattern) or name.rpartition("/")[0] == pattern]
    if len({re.sub(r"[\d.]+", "", name) for name in members}) != 1:
        return None
    members.sort(key=natural_key)
    without_wildcards = re.sub(r"[*?]|\[.*?\]", "", pattern)
    field = without_wildcards.strip("/_ ").rpartition("/")[2] or path.stem
    return Stored(stack(arrays, members), field, samples_first=True, labels=tuple(members))


def stack(arrays: Mapping[str, np.ndarray], names: Sequence[str]) -> np.ndarray:
    """Arrays of one shape, along a new first axis."""
    found: list[np.ndarray] = []
    for name in names:
        found.append(arrays[name])
        if len(found) == 1:
            check_room((len(names), *found[0].shape), found[0].itemsize)
        if found[-1].shape != found[0].shape:
            raise ValueError(
                f"{names[0]!r} has shape {found[0].shape}, but {name!r} has {found[-1].shape}. "
                "All samples must lie on one mesh."
            )
    return np.stack(found)


def choose_columns(
    names: Sequence[str], wanted: str | None, path: Path, one_sample: bool
) -> tuple[str, list[list[int]]]:
    """A field's name, and for each of its samples the columns of its components.

    `u @ t=1` (COMSOL) is a sample of `u`, and so is `u1` unless the file holds `one_sample`. `u:1` (ParaView) is
    a component, and so are `U1, U2` and `S11, S22, S12`.
    """
    fields = _fields(names, one_sample)
    if wanted is None:
        if len(fields) == 1:
            ((field, samples),) = fields.items()
            name = without_unit(names[0]) if len(names) == 1 else field
            return name or path.stem, samples
        if not one_sample and len(fields) == len(names) > _MOST_FIELDS:
            return path.stem, [[column] for column in range(len(names))]
        raise ValueError(ask_to_choose("fields", list(fields), wanted, path))
    is_one_name = wanted in names or wanted in fields
    components = [wanted] if is_one_name else [part.strip() for part in wanted.split(",")]
    parts = []
    for component in components:
        samples = _samples_named(component, names, fields, one_sample)
        if not samples:
            raise Absent(ask_to_choose("fields", list(fields), component, path))
        parts.append(samples)
    if len({len(samples) for samples in parts}) > 1:
        raise ValueError(f"the components {wanted!r} differ in their number of samples. Export them together.")
    return wanted, [[i for part in sample for i in part] for sample in zip(*parts, strict=True)]


def _fields(names: Sequence[str], one_sample: bool) -> dict[str, list[list[int]]]:
    """The fields that the names of columns suggest, each with the columns of each of its samples."""
    fields: dict[str, dict[str, list[int]]] = {}
    for column, name in enumerate(names):
        sample = _COMPONENT.sub("", name)
        field = without_unit(sample.partition("@")[0].rstrip("_ "))
        if "@" not in name and not one_sample:
            field = re.sub(r"\d[\d.]*(e[-+]?\d+)?", "", field).strip("_ =-.")
        if sample == name:  # no component, so it is a sample of its own even if another column has its name
            sample = str(column)
        fields.setdefault(field, {}).setdefault(sample, []).append(column)
    return {field: _grouped(list(samples.values()), names, one_sample) for field, samples in fields.items()}


def _grouped(samples: list[list[int]], names: Sequence[str], one_sample: bool) -> list[list[int]]:
    """The samples as they are, or as one if their names are those of components.

    Samples are seldom just two or three. But `u_1, u_2` are, unless the file holds `one_sample`.
    """
    columns = [column for sample in samples for column in sample]
    own = [without_unit(names[column]) for column in columns]
    if not 1 < len(columns) == len(samples) <= _MOST_FIELDS or any("@" in names[column] for column in columns):
        return samples
    if not one_sample and re.search(r"[\W_]\d$", own[0]):
        return samples
    if one_sample and len(set(own)) == 1:  # as for the top and the bottom of a shell
        return [columns]
    order = usual_order(own)
    return samples if order is None else [[columns[i] for i in order]]


def component_names(names: Sequence[str]) -> tuple[str, ...]:
    """What the components in these columns or arrays are called, unless they are merely counted."""
    own = tuple(without_unit(name.partition("@")[0].rstrip("_ ")) for name in names)
    return own if len(set(own)) == len(own) > 1 and not all(map(_COMPONENT.search, own)) else ()


def _samples_named(
    wanted: str, names: Sequence[str], fields: Mapping[str, list[list[int]]], one_sample: bool
) -> list[list[int]]:
    """The samples that `wanted` names as a column, or else as a field, as a pattern, or as a vector."""
    if exact := [[i] for i, name in enumerate(names) if wanted in (name, without_unit(name))]:
        return _grouped(exact, names, one_sample)
    if parts := [i for i, name in enumerate(names) if name[:-2] == wanted and _COMPONENT.search(name)]:
        return fields.get(wanted, [parts])
    field = wanted if wanted in fields else _alike(wanted, fields)
    if field in fields:
        return fields[field]
    matching = [[i] for i, name in enumerate(names) if fnmatchcase(name, wanted)]
    return _grouped(matching, names, one_sample) or _vector(wanted, names)


def _vector(wanted: str, names: Sequence[str]) -> list[list[int]]:
    """The one sample whose components are called as `U_x`, `UX`, Abaqus's `U.U1` or MOOSE's `stress_xx` are."""
    stem = re.escape(wanted)
    for index in ("[xyzXYZ]{1,2}", "[xyzXYZ]", "[123]{1,2}"):
        pattern = re.compile(rf"(\w+\.)?{stem}[_. ]?{index}")
        columns = [column for column, name in enumerate(names) if pattern.fullmatch(without_unit(name))]
        if order := usual_order([without_unit(names[column]) for column in columns]):
            return [[columns[i] for i in order]]
    return []


def _alike(wanted: str, names: Iterable[str]) -> str:
    """The one name that differs only in its case, or by a group before it, as Abaqus's `S.Mises` does."""
    found = [name for name in names if wanted.casefold() in (name.casefold(), name.casefold().rpartition(".")[2])]
    return found[0] if len(found) == 1 else wanted


def narrowed(wanted: str | None, names: Sequence[str]) -> tuple[str | None, str, list[str]]:
    """The name, the place and the components in `T:cells`, `U:0`, `U:x,U:y` or `S:XY`."""
    if wanted is None or wanted in names:
        return wanted, "", []
    place = ""
    if match := re.fullmatch(r"(.+):(point|cell)s?", wanted):
        wanted = match[1]
        place = f"{match[2]}s"
    parts = [part.strip().rpartition(":") for part in wanted.split(",")]
    known = any("".join(part) in names for part in parts)
    of_one_field = len({name for name, _, _ in parts}) == 1
    are_components = all(name and re.fullmatch(r"\w+", axis) for name, _, axis in parts)
    if known or not of_one_field or not are_components:
        return wanted, place, []
    return parts[0][0], place, [axis for _, _, axis in parts]


def component_index(wanted: str, names: Sequence[str], count: int, field: str) -> int:
    """The place of a component among `count`, which may have `names`: by its number, its name or its axis."""
    by_name = [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()]
    by_ending = [i for i, name in enumerate(names) if name.casefold().endswith(wanted.casefold())]
    if wanted.isdecimal():
        index = int(wanted)
    elif by_name or (len(by_ending) == 1 and wanted not in _AXES):
        index = (by_name or by_ending)[0]
    else:
        index = _AXES.get(wanted, count)
    if index >= count:
        called = f", and called {listed(names, _MOST_OFFERED)}" if names else ""
        raise ValueError(f"{field!r} has {count} components, counted from 0{called}. Choose among those.")
    return index


def setting(name: str) -> str:
    """What follows the `@` in the name of a sample."""
    return _COMPONENT.sub("", name).partition("@")[2].strip("_ ")


def ask_to_choose(kind: str, names: Sequence[str], wanted: str | None, path: Path) -> str:
    cause = "none was named" if wanted is None else f"none is called {wanted!r}"
    return f"it holds the {kind} {listed(names, _MOST_OFFERED)}, and {cause}. Choose one, as in {path}:NAME."


def natural_key(name: str) -> list[str | float]:
    """A key that sorts `run2` before `run10`, and `k0.25` before `k0.5`."""
    return [float(part) if i % 2 else part.casefold() for i, part in enumerate(re.split(r"(\d+(?:\.\d+)?)", name))]


def numbered(name: str, count: int) -> list[str]:
    """Names for `count` things of a kind, which sort in their order. A lone one needs no number."""
    if count == 1:
        return [name]
    digits = len(str(count - 1))
    return [f"{name}_{k:0{digits}}" for k in range(count)]


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message."""
    shown = ", ".join(repr(name[:_LONGEST_SHOWN]) for name in names[:most])
    return f"[{shown}, and {len(names) - most:,} more]" if len(names) > most else f"[{shown}]"
