"""Where a report keeps the figures of each output and of each model, and how their pictures are named.

With one unnamed output, all of them lie at the top. Users' names never become the names of files.
"""

from collections.abc import Mapping
from typing import Any

Report = Mapping[str, Any]


def outputs_of(report: Report) -> list[tuple[str, str, Report]]:
    """For each output: the prefix of its pictures, its name if it has one, and its figures."""
    named = report.get("outputs", {}).items()
    return [(f"output_{k}_", name, figures) for k, (name, figures) in enumerate(named)] or [("", "", report)]


def models_of(report: Report) -> list[tuple[str, Report]]:
    """For each race: the prefix of its picture, and what was tried and chosen."""
    return [(f"model_{k}_", model) for k, model in enumerate(report.get("models", ()))] or [("", report)]
