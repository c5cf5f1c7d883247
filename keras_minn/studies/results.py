"""A study's result, and its folder."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from fem.files import PathLike
from fem.output import Output
from fem.snapshots.writing import write_on_mesh
from fem.times import common_grid
from fem.write_predictions import Destination

from ..campaign.design import as_design, write_design
from ..folder.reading import read_report
from ..folder.writing import check_destination, new_folder, plain, write_report
from .answers import Answers

_KIND = "study"  # of report


class Study:
    """The answers of `keras_minn.study`."""

    def __init__(self, answers: Answers) -> None:
        self._answers = answers

    @property
    def report(self) -> dict[str, Any]:
        """What `study.json` holds."""
        return plain(self._answers.as_json())

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write `study.html` and `study.json`, with the best design, its fields and the maps if there are any."""
        from .page import page  # Matplotlib is slow to import

        check_study_folder(Path(folder), overwrite)
        answers = self._answers
        fields = answers.winning_fields()
        with new_folder(Path(folder), overwrite) as draft:
            (draft / "study.json").write_text(json.dumps(self.report, indent=2) + "\n", encoding="utf-8")
            html = page(Path(folder).resolve().name, answers, fields)
            (draft / "study.html").write_text(html, encoding="utf-8", errors="replace")
            if answers.decision:
                write_design(draft / "optimum.csv", as_design([answers.decision.inputs]), overwrite=False)
            if answers.decision and answers.decision.front:
                front = as_design([each.inputs for each in answers.decision.front])
                write_design(draft / "front.csv", front, overwrite=False)
            if fields:
                _write_fields(draft, fields)
            if answers.sensitivity and answers.sensitivity.maps:
                maps = []
                for each in answers.sensitivity.maps:
                    maps += [
                        (f"{each.field} by {name}", own[None], each.space) for name, own in each.deviations.items()
                    ]
                write_on_mesh(draft / "sensitivity.vtu", maps, [0], overwrite=False)
            write_report(draft, _KIND, {})

    def __str__(self) -> str:
        return "\n".join(sentence for sentences in self._answers.findings.values() for sentence in sentences)


def check_study_folder(folder: Path, overwrite: bool) -> None:
    """Raise now if a study could not be written there. It never replaces a surrogate."""
    if (folder / "report.json").is_file() and read_report(folder).get("kind") != _KIND:
        raise FileExistsError(f"{folder} holds other results than a study, which are kept; choose another name")
    check_destination(folder, overwrite)


def _write_fields(folder: Path, fields: list[Output]) -> None:
    in_time = [field.times for field in fields if field.times is not None]
    times = common_grid(in_time[0]) if in_time else None
    path = folder / ("optimum.vtu" if times is None else "optimum.pvd")
    values = {field.name: np.asarray(field.on(times).values) for field in fields}
    Destination(path, fields, ["optimum"], times).write(values, overwrite=False)
