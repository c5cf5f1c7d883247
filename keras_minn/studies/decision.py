"""The answer to `optimize`: the surrogate's best design, or the best that the solver confirmed.

With a solver, each round solves the best design under a share of the margins, and trains again. That share grows after
a design that broke a limit, and shrinks after one that held. When nothing more is to be gained so, the margins are
counted in the designs' favour, to look where the surrogate may be too gloomy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..campaign.design import Row
from ..campaign.inputs import Range
from .checking import Check, Workbench
from .optimum import Search
from .questions import Goal
from .space import Space

_FIRST_CAUTION, _LEAST_CAUTION, _HOPE = 0.2, 0.05, -0.5  # margins
_WORTH = 1e-3  # of the aim: a smaller gain is not worth a solve
_EDGE = 0.02  # of a trained range


@dataclass(frozen=True, eq=False)
class Candidate:
    """A design, with the `predicted` value of each quantity."""

    inputs: Row
    predicted: dict[str, float]


@dataclass(frozen=True, eq=False)
class Decision:
    """The best design or, unless it is `feasible`, the nearest to holding the limits.

    Attributes:
        check: the solver's run of it, if there was one.
        on_edge: the inputs that lie at the end of their trained range, or beyond it.
        front: for two aims, the designs that none betters in both. The decision is a compromise among them.
    """

    inputs: Row
    predicted: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    feasible: bool
    check: Check | None
    on_edge: list[str]
    front: list[Candidate] = field(default_factory=list)


def decide(bench: Workbench, goal: Goal, solves: int, rng: np.random.Generator, tick: Callable[[], None]) -> Decision:
    """Find the best design within so many `solves`. `tick` is called after each."""
    space = bench.space.at_means()

    def search(caution: float) -> Search:
        return Search(bench.responses, space, goal, bench.failures, caution)

    if len(goal.aims) == 2:
        return _on_front(bench, search, solves, rng, tick)
    checks = _refined(bench, search, solves, rng, tick)
    best = _best_confirmed(goal, checks)
    if best is not None:
        return _decision(bench, goal, best.inputs, True, best)
    final = search(1.0)
    shares = final.best(rng)
    design = final.design(shares)
    check = next((each for each in checks if each.inputs == design), None)
    return _decision(bench, goal, design, check is None and _is_feasible(final, shares), check)


def holds(goal: Goal, values: Mapping[str, float] | None) -> bool:
    """Whether these quantities are within all limits."""
    return values is not None and all(limit.excess(np.array(values[limit.quantity])) <= 0 for limit in goal.limits)


def _refined(
    bench: Workbench, search: Callable[[float], Search], solves: int, rng: np.random.Generator, tick: Callable[[], None]
) -> list[Check]:
    checks: list[Check] = []
    caution = _FIRST_CAUTION
    goal = search(caution).goal
    for left in range(solves, 0, -1):
        best = _best_confirmed(goal, checks)
        if left <= 2 and best is None:  # a design that holds is worth more than a better one that may not
            caution = 1.0
        proposals = (_proposal(bench, search(each), best, rng) for each in (caution, _HOPE))
        design = next(filter(None, proposals), None)
        if design is None:
            break
        checks.append(bench.check(design))
        tick()
        caution = caution / 2 if holds(goal, checks[-1].solved) else min(1.0, max(2 * caution, _LEAST_CAUTION))
    return checks


def _proposal(bench: Workbench, search: Search, best: Check | None, rng: np.random.Generator) -> Row | None:
    """The best design of a search, if it is new and promises a gain over the `best` that the solver confirmed."""
    shares = search.best(rng)
    design = search.design(shares)
    if bench.has_tried(design) or not _is_feasible(search, shares):
        return None
    if best is None or best.solved is None:
        return design
    (aim,) = search.goal.aims
    so_far = best.solved[aim.quantity]
    promised = bench.responses.values(search.space.rows(shares[None]), [aim.quantity])[aim.quantity][0]
    worth = _WORTH * min(abs(so_far), bench.responses.scale(aim.quantity))
    return design if aim.sign * (so_far - promised) > worth else None


def _best_confirmed(goal: Goal, checks: list[Check]) -> Check | None:
    aim = goal.aims[0]
    confirmed = [check for check in checks if holds(goal, check.solved)]
    return min(confirmed, key=lambda check: aim.sign * (check.solved or {})[aim.quantity], default=None)


def _on_front(
    bench: Workbench, search: Callable[[float], Search], solves: int, rng: np.random.Generator, tick: Callable[[], None]
) -> Decision:
    """All solves but the last are spread along the front, and that one checks the compromise."""
    for place in np.linspace(0, 1, max(0, solves - 1)):
        current = search(1.0)
        front = current.front(rng)
        shares = front[round(place * (len(front) - 1))]
        if _is_feasible(current, shares) and not bench.has_tried(current.design(shares)):
            bench.check(current.design(shares))
            tick()
    final = search(1.0)
    front = final.front(rng)
    shares = final.compromise(front)
    design = final.design(shares)
    if not _is_feasible(final, shares):
        return _decision(bench, final.goal, design, False, None)
    values = final.responses.values(final.space.rows(front), list(final.responses.measures))
    candidates = []
    for number, point in enumerate(front):
        candidates.append(Candidate(final.design(point), {name: float(own[number]) for name, own in values.items()}))
    check = bench.check(design) if solves else None
    feasible = check is None or holds(final.goal, check.solved)
    return replace(_decision(bench, final.goal, design, feasible, check), front=candidates)


def _is_feasible(search: Search, shares: np.ndarray) -> bool:
    return bool(search.scores(shares[None]).violation[0] == 0)


def _decision(bench: Workbench, goal: Goal, design: Row, feasible: bool, check: Check | None) -> Decision:
    row = bench.space.row_of(design)
    assert row is not None
    values, margins = bench.responses.predicted(row[None], list(bench.responses.measures), goal.coverage)
    # After its own run, a model would only repeat the solver.
    predicted = {name: float(own[0]) for name, own in values.items()} if check is None else check.predicted
    intervals = {
        name: (own - float(margins[name][0]), own + float(margins[name][0])) for name, own in predicted.items()
    }
    return Decision(design, predicted, intervals, feasible, check, _on_edge(bench.space, design))


def _on_edge(space: Space, design: Row) -> list[str]:
    names = []
    for each in space.varying:
        if isinstance(each.values, Range) and each.trained is not None:
            low, high = each.trained
            share = Range(low, high, each.values.log and low > 0).share_of(np.array(design[each.name]))
            if not _EDGE < share < 1 - _EDGE:
                names.append(each.name)
    return names
