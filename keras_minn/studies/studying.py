"""The steps of a study: read the file, choose a model for each quantity, and answer each question."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import ndtr
from tqdm.auto import tqdm

from fem.checks import integer
from fem.files import PathLike
from fem.output import Output

from ..campaign.planning import rounded
from ..campaign.runs import MANIFEST, Runs
from ..campaign.section import Section, StudyFile
from ..campaign.solver import Solver
from ..campaign.solving import check_runnable
from ..native.team import one_blas_thread
from ..search.machine import Machine
from ..surrogate.loading import load
from ..surrogate.surrogate import Surrogate
from .answers import Answers
from .calibration import Likelihood
from .checking import Workbench, further_runs, row_of
from .decision import decide
from .quantities import Measure, measures_of, whole
from .questions import Questions
from .reliability import Failure, Reliability, most_telling
from .responses import Known, Responses
from .results import Study
from .sensitivity import sensitivity
from .space import Space

_MOST_MAPS = 3


def study(
    surrogate: Surrogate | PathLike,
    study: StudyFile,
    *,
    solve: int = 0,
    runs: PathLike | None = None,
    seed: int = 0,
    verbose: int = 1,
    _machine: Machine | None = None,
) -> Study:
    """Answer the questions of a study file: `sensitivity`, `optimize`, `reliability` and `calibrate`.

    Args:
        surrogate: one whose inputs are plain parameters, or its folder.
        study: the TOML file, or a dict with its keys.
        solve: the most runs of the file's `solver`. They check the best design, and improve the models near it and
            near the limit of failure. With 0, no command is run.
        runs: a folder of `solve`, which may be new. The further runs go there, and those that it holds are learnt.
        verbose: 1 for a progress bar, or 0.

    Returns:
        The answers. Their `report` is what `study.json` holds, and `save` writes that with the page.
    """
    file = Section.read(study)
    solve = integer(solve, "solve", 0)
    rng = np.random.default_rng(integer(seed, "seed", 0))
    if not isinstance(surrogate, Surrogate):
        surrogate = load(Path(surrogate))
    solver = Solver.of(file) if solve or "solver" in file else None
    space = Space.of(file, surrogate, solver.placeholders if solver else ())
    measures = measures_of(file, surrogate.test, surrogate.times)
    questions = Questions.of(file, list(measures))
    _check_something_varies(file, space, questions)
    folder = None if runs is None else Path(runs)
    if solve and solver is not None:
        _check_solving(solver, space, questions, folder)
    elif folder is not None:
        Runs.read(folder)

    reported = [*questions.quantities, *file.table("quantities").keys]
    measures = {name: measures[name] for name in reported}
    with tqdm(total=5 + solve, desc="learning the quantities", leave=False, disable=not verbose) as bar:

        def begin(step: str) -> None:
            bar.update()
            bar.set_description(step)

        bench = _workbench(surrogate, space, measures, solver, folder, seed, _machine)
        with one_blas_thread():
            answers = _answered(bench, questions, solve, rng, begin, bar.update)
    found = Study(answers)
    for sentence in answers.warnings:
        warnings.warn(sentence, stacklevel=2)
    return found


def _check_something_varies(file: Section, space: Space, questions: Questions) -> None:
    if not space.dim:
        file.refuse("inputs", "fixes every input, which leaves nothing to study. Give one a range or scatter.")
    if questions.goal and not space.at_means().dim:
        file.refuse("optimize", "has nothing to choose: every input is fixed or has scatter. Give one a range.")


def _check_solving(solver: Solver, space: Space, questions: Questions, folder: Path | None) -> None:
    if not questions.goal and not questions.failure:
        raise ValueError("Solves serve `optimize` and `reliability`, and the file asks for neither. Ask for none.")
    if folder is None:
        raise ValueError("The solver's runs need a folder. Name one with runs=.")
    check_runnable(solver, space.design(np.full(space.dim, 0.5)), folder)


def _workbench(
    surrogate: Surrogate,
    space: Space,
    measures: Mapping[str, Measure],
    solver: Solver | None,
    folder: Path | None,
    seed: int,
    machine: Machine | None,
) -> Workbench:
    known, *others = (
        Known.of(data.inputs, _by_name(data.output_parts), measures, surrogate.times) for data in surrogate._kept_runs()
    )
    for more in others:
        known = known.joined(more)
    added = known.take(np.arange(0))
    failed = list(surrogate.failed_inputs)
    if folder is not None and (folder / MANIFEST).exists():
        runs = Runs.read(folder)
        added = further_runs(runs, space, surrogate, measures, known)
        rows = [row_of(run, space) for run in runs.failed]
        failed += [row for row in rows if row is not None]
    return Workbench(Responses.of(surrogate, measures, known, added, seed, machine), space, failed, solver, folder)


def _by_name(outputs: tuple[Output, ...]) -> dict[str, Output]:
    return {output.name: output for output in outputs}


def _answered(
    bench: Workbench,
    questions: Questions,
    solves: int,
    rng: np.random.Generator,
    begin: Callable[[str], None],
    tick: Callable[[], None],
) -> Answers:
    """The questions that may run the solver come first, so that the others gain from its runs."""
    space = bench.space
    answers = Answers(questions, bench)
    begin("optimising")
    if questions.goal:
        share = solves - solves // 2 if questions.failure else solves
        answers = replace(answers, decision=decide(bench, questions.goal, share, rng, tick))
    begin("estimating failure")
    if questions.failure:
        answers = replace(answers, reliability=_reliability(bench, questions, solves - len(bench.checks), rng, tick))
        if answers.decision and (around := space.scattered_around(answers.decision.inputs)).dim:
            answers = replace(answers, at_optimum=Failure(bench.responses, around, questions.failure).reliability(rng))
    begin("ranking the inputs")
    if questions.sensitivity:
        fields = _fields_to_map(bench.responses, questions)
        answers = replace(answers, sensitivity=sensitivity(bench.responses, space, questions.sensitivity, fields, rng))
    begin("calibrating")
    if questions.measurements:
        answers = replace(answers, posterior=Likelihood(bench.responses, space, questions.measurements).posterior(rng))
    return answers


def _reliability(
    bench: Workbench, questions: Questions, solves: int, rng: np.random.Generator, tick: Callable[[], None]
) -> Reliability:
    found = Failure(bench.responses, bench.space, questions.failure).reliability(rng)
    solved: list[np.ndarray] = []
    for _ in range(solves):
        solved.append(most_telling(found.draws, solved))
        design = bench.space.design(ndtr(solved[-1]))
        design |= {each.name: rounded(each.values, design[each.name]) for each in bench.space.varying}
        bench.check(design)
        tick()
        found = Failure(bench.responses, bench.space, questions.failure).reliability(rng)
    return found


def _fields_to_map(responses: Responses, questions: Questions) -> list[Measure]:
    """Those that the quantities come from; or the surrogate's first, if all of them are plain numbers."""
    surrogate = responses.surrogate
    fields = {output.name: output for output in surrogate.test.output_parts if output.space}
    if not fields or surrogate.needs_mesh:
        return []
    measures = [responses.measures[name] for name in questions.sensitivity]
    distinct = {(each.output, each.component): each for each in measures if each.output in fields}
    return list(distinct.values())[:_MOST_MAPS] or [whole(next(iter(fields.values())), "max")]
