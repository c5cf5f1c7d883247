"""Where a report keeps the figures of each output and of each model, and how their pictures are named.

With one unnamed output, all of them lie at the top. Users' names never become the names of files.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

Report = Mapping[str, Any]


class ReportedOutput(NamedTuple):
    """One output: the prefix of its pictures' names, its own name if it has one, and its figures."""

    prefix: str
    name: str
    figures: Report


class ReportedModel(NamedTuple):
    """One race: the prefix of its picture's name, and what was tried and chosen."""

    prefix: str
    details: Report


def outputs_of(report: Report) -> list[ReportedOutput]:
    named = report.get("outputs")
    if not named:
        return [ReportedOutput("", "", report)]
    return [ReportedOutput(f"output_{number}_", name, named[name]) for number, name in enumerate(named)]


def models_of(report: Report) -> list[ReportedModel]:
    models = report.get("models")
    if not models:
        return [ReportedModel("", report)]
    return [ReportedModel(f"model_{number}_", model) for number, model in enumerate(models)]
