"""What the page asks for, checked against what the surrogate has."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from fem.slicing import Cut


@dataclass(frozen=True)
class Question:
    """The inputs of the test sample `sample`, with other `parameters` if any are given, at one `step`.

    A `component` of None is the length of the vector. `beside` is the key of a second picture. The page already has
    the geometries in `known`, so they are not sent again.
    """

    sample: int
    parameters: tuple[float, ...] | None
    step: int
    output: int
    component: int | None
    beside: str
    cut: Cut | None
    known: tuple[str, ...]

    @classmethod
    def parse(cls, text: str, outline: Mapping[str, Any]) -> Self:
        """Read a JSON object, in which every key is optional. `outline` is the `Explorer`'s."""
        try:
            asked = json.loads(text)
        except (ValueError, RecursionError):
            asked = None
        if not isinstance(asked, dict):
            raise ValueError("The question is not a JSON object. Reload the page.")
        output = _index(asked, "output", len(outline["outputs"]))
        known = asked.get("known")
        return cls(
            parameters=_parameters(asked.get("parameters"), len(outline["parameters"])),
            cut=_cut(asked.get("cut")),
            sample=_index(asked, "sample", outline["samples"]),
            step=_index(asked, "step", max(1, len(outline["times"]))),
            output=output,
            component=_component(asked, outline["outputs"][output]["components"]),
            beside=str(asked.get("beside", "")),
            known=tuple(map(str, known)) if isinstance(known, list) else (),
        )


def _parameters(given: Any, count: int) -> tuple[float, ...] | None:
    if given is None:
        return None
    if not (isinstance(given, list) and len(given) == count and all(map(_is_number, given))):
        raise ValueError(f"Expected a finite number for each of the {count} parameters. Correct the values.")
    return tuple(map(float, given))


def _cut(given: Any) -> Cut | None:
    if given is None:
        return None
    if not (isinstance(given, dict) and _is_number(given.get("share")) and 0 <= given["share"] <= 1):
        raise ValueError("A cut needs a share between 0 and 1. Reload the page.")
    return Cut(_index(given, "axis", 3), given["share"], bool(given.get("above")))


def _component(asked: Mapping[str, Any], components: int) -> int | None:
    if components > 1 and asked.get("component") is None:
        return None
    return _index(asked, "component", components)


def _index(asked: Mapping[str, Any], key: str, count: int) -> int:
    value = asked.get(key) or 0
    if type(value) is not int or not 0 <= value < count:
        raise ValueError(f"The {key} must be a whole number from 0 to {count - 1}. Reload the page.")
    return value


def _is_number(value: Any) -> bool:
    """Whether it is a finite number. JSON's true is none, and its whole numbers may be too large for a float."""
    if type(value) is int:
        return abs(value) < 2**63
    return type(value) is float and math.isfinite(value)
