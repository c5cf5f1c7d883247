"""The pictures and the page of a result folder: drawn for a new model, or kept from the folder that was loaded."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, Self

from ..engines import Compared
from ..trust.held_out import HeldOut
from .figures import Figures
from .layout import Report, models_of, outputs_of
from .page import write_page
from .problems import optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = Mapping[str, Sequence[float]]
_PAGE = "report.html"


class Illustrations(Protocol):
    def write(self, folder: Path, title: str, report: Report, problems: list[str]) -> None:
        """Write the pictures and the page into `folder`. What fails is noted in `problems`."""


@dataclass(frozen=True, eq=False)
class Drawings:
    """What the pictures and the page of a new model are made from. Nothing is drawn until they are written."""

    held_out: HeldOut
    pairs: Sequence[Compared]
    figures: Sequence[Figures]
    curves: Curves

    def write(self, folder: Path, title: str, report: Report, problems: list[str]) -> None:
        with optional(problems, "the pictures"):
            for name, draw in self._pictures(report).items():
                with optional(problems, folder / f"{name}.png"):
                    draw().savefig(folder / f"{name}.png")
        with optional(problems, folder / _PAGE):
            write_page(folder, title, report, self.held_out)

    def _pictures(self, report: Report) -> dict[str, Callable[[], Figure]]:
        """What draws each picture, by its name."""
        from . import pictures  # Matplotlib is slow to import

        drawn: dict[str, Callable[[], Figure]] = {"training": partial(pictures.training_figure, self.curves)}
        for prefix, model in models_of(report):
            candidates = model.get("candidates") or ()
            if any(candidate.get("rate") for candidate in candidates):
                drawn[f"{prefix}candidates"] = partial(pictures.candidates_figure, model)
        for output, pair, figures in zip(outputs_of(report), self.pairs, self.figures, strict=True):
            for name, draw in _pictures_of_output(pair, figures).items():
                drawn[output.prefix + name] = draw
        return drawn


@dataclass(frozen=True, eq=False)
class Copies:
    """The pictures and the page of a folder that was loaded. They cannot be drawn again without its training curves."""

    files: Mapping[str, bytes]

    @classmethod
    def read(cls, folder: Path) -> Self:
        paths = [*folder.glob("*.png"), folder / _PAGE]
        return cls({path.name: path.read_bytes() for path in paths if path.is_file()})

    def write(self, folder: Path, title: str, report: Report, problems: list[str]) -> None:
        for name, contents in self.files.items():
            with optional(problems, folder / name):
                (folder / name).write_bytes(contents)


def _pictures_of_output(pair: Compared, figures: Figures) -> dict[str, Callable[[], Figure]]:
    from . import pictures, samples  # Matplotlib is slow to import

    truth, predictions = pair
    in_time = truth.times is not None
    drawn: dict[str, Callable[[], Figure]] = {}
    drawn["errors"] = partial(pictures.errors_figure, figures.errors, figures.baselines)
    if in_time:
        drawn["time"] = partial(pictures.time_figure, truth, predictions)
    if truth.space is None:
        drawn["parity"] = partial(samples.parity_figure, truth, predictions)
    if truth.space is not None or in_time:
        unit = "run" if in_time else "sample"
        for name, row in figures.pictured_samples.items():
            title = f"The {name} test {unit}: error {figures.errors[row]:.2%}"
            drawn[name] = partial(samples.sample_figure, truth.take([row]), predictions[row], title)
    return drawn
