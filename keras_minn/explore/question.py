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
        """From a JSON object, in which every key is optional. `outline` is the `Explorer`'s."""
        try:
            asked = json.loads(text)
        except (ValueError, RecursionError):
            asked = None
        if not isinstance(asked, dict):
            raise ValueError("The question is not a JSON object. Reload the page.")
        output, parameters = _index(asked, "output", len(outline["outputs"])), asked.get("parameters")
        if parameters is not None:
            count = len(outline["parameters"])
            if not (isinstance(parameters, list) and len(parameters) == count and all(map(_is_number, parameters))):
                raise ValueError(f"Expected a finite number for each of the {count} parameters. Correct the values.")
            parameters = tuple(map(float, parameters))
        components, cut, known = outline["outputs"][output]["components"], asked.get("cut"), asked.get("known", [])
        if cut is not None:
            if not (isinstance(cut, dict) and _is_number(cut.get("share")) and 0 <= cut["share"] <= 1):
                raise ValueError("A cut needs a share between 0 and 1. Reload the page.")
            cut = Cut(_index(cut, "axis", 3), cut["share"], bool(cut.get("above")))
        return cls(
            _index(asked, "sample", outline["samples"]),
            parameters,
            _index(asked, "step", len(outline["times"]) or 1),
            output,
            None if asked.get("component") is None and components > 1 else _index(asked, "component", components),
            str(asked.get("beside", "")),
            cut,
            tuple(map(str, known)) if isinstance(known, list) else (),
        )


def _index(asked: Mapping[str, Any], key: str, count: int) -> int:
    value = asked.get(key) or 0
    if type(value) is not int or not 0 <= value < count:
        raise ValueError(f"The {key} must be a whole number from 0 to {count - 1}. Reload the page.")
    return value


def _is_number(value: Any) -> bool:
    return (type(value) is int and abs(value) < 2**63) or (type(value) is float and math.isfinite(value))
