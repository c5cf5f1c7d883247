"""The reference mesh of some shapes: the most central one's mesh, made fine wherever the others are."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from fem.mesh import Mesh
from fem.morph import faults
from fem.morph.faults import Code, Fault, Unmorphable
from fem.morph.morphing import Morphing
from fem.morph.refinement import edges_of, refined
from fem.morph.registration import REACHES, Morph
from fem.morph.simplices import facet_simplices, simplices_of
from fem.morph.walls import Walls
from fem.shapes import group, measures

Clock = Callable[[], float]

_COUNTED = 24  # shapes whose holes and parts are counted before any is morphed
_PILOTS = 6  # shapes that are morphed to see where the samples are fine
_LONGEST_EDGE = 1.3  # of the samples' edges at the same place
_MOST_GROWTH = 3.0  # of the number of vertices
_MOST_FAULTY = 0.2  # of the shapes; validation shows what a few poor morphs cost
_MOST_FAULTY_PILOTS = 0.5
_MOST_VERTICES = {1: 200_000, 2: 60_000, 3: 8000}  # by the cells' dimension: more take too long to factor
_FLAT_SIMPLICES = Fault(Code.KIND, "some cells are too distorted to be split into simplices")


def morphing_for(meshes: Sequence[Mesh], seconds: float = math.inf, clock: Clock = time.monotonic) -> Morphing:
    """A reference mesh, morphed onto all these shapes. It raises `Unmorphable` if that fails, or takes too long."""
    try:
        return _morphing_for(meshes, clock() + seconds, clock)
    except np.linalg.LinAlgError:
        raise Unmorphable(_FLAT_SIMPLICES) from None


def _morphing_for(meshes: Sequence[Mesh], deadline: float, clock: Clock) -> Morphing:
    central = _central(meshes)
    _check_kind(central)
    reference = _in_simplices(central, meshes)
    _check_pieces(reference, _some(meshes, _COUNTED))
    pilots = _some(meshes, _PILOTS)
    tried = {}
    for reach in REACHES:
        tried[reach] = _morphs(Morphing(reference, reach), pilots, len(meshes), deadline, clock)
        if not _faults(tried[reach]):
            break
    reach = min(tried, key=lambda each: len(_faults(tried[each])))
    morphs = tried[reach]
    _check_morphs(morphs, _MOST_FAULTY_PILOTS)
    sound = [(morph.points, mesh) for morph, mesh in zip(morphs, pilots, strict=True) if morph.fault is None]
    morphing = Morphing(refined(reference, _coarse_edges(reference, sound)), reach)
    _check_morphs(_morphs(morphing, meshes, 0, deadline, clock), _MOST_FAULTY)
    return morphing


def _some(meshes: Sequence[Mesh], count: int) -> list[Mesh]:
    return [meshes[k] for k in np.unique(np.linspace(0, len(meshes) - 1, count).astype(int))]


def _morphs(morphing: Morphing, meshes: Sequence[Mesh], later: int, deadline: float, clock: Clock) -> list[Morph]:
    """The morph onto each. It gives up once these and so many `later` ones cannot be done by the deadline."""
    morphs = []
    quickest = math.inf
    now = clock()
    for done, mesh in enumerate(meshes, 1):
        morphs.append(morphing.morph(mesh))
        before = now
        now = clock()
        quickest = min(quickest, now - before)
        needed = quickest * (len(meshes) - done + later)
        is_timed = done > 1  # the first also factors the matrices
        if now + (needed if is_timed else 0) > deadline:
            raise Unmorphable(Fault(Code.COST, "that would take too much of the time budget"))
    return morphs


def _faults(morphs: Sequence[Morph]) -> list[Fault]:
    return [morph.fault for morph in morphs if morph.fault]


def _check_morphs(morphs: Sequence[Morph], most_faulty: float) -> None:
    """Raise `Unmorphable` if more than this share of the morphs have a fault."""
    found = _faults(morphs)
    if len(found) > most_faulty * len(morphs):
        reason = f"the morph fails on {len(found)} of {len(morphs)} shapes that were tried; on one, {found[0].reason}"
        raise Unmorphable(Fault(found[0].code, reason))


def _central(meshes: Sequence[Mesh]) -> Mesh:
    """The mesh whose measures lie nearest to the medians of all."""
    table = np.array([[*measures(mesh).values()] for mesh in meshes])
    spreads = table.std(axis=0) + 1e-3 * table[:, 0].mean()  # a measure that hardly varies says nothing
    distances = np.linalg.norm((table - np.median(table, axis=0)) / spreads, axis=1)
    return meshes[int(distances.argmin())]


def _check_kind(mesh: Mesh) -> None:
    if mesh.points.shape[1] - mesh.dim > 1:
        raise Unmorphable(Fault(Code.KIND, "a curve in 3D has no normal to match"))
    most = _MOST_VERTICES[mesh.dim]
    if len(mesh.points) > most:
        raise Unmorphable(Fault(Code.COST, f"meshes of more than {most:,} vertices take too long to morph"))


def _in_simplices(mesh: Mesh, meshes: Sequence[Mesh]) -> Mesh:
    """The mesh split into simplices, with those of its groups that all the `meshes` have."""
    cells, parents = simplices_of(mesh)
    boundaries = {}
    for name, facets in mesh.boundaries.items():
        if all(group(each, each.boundaries, name) is not None for each in meshes):
            boundaries[name] = facet_simplices(facets)
    regions = {}
    for name, chosen in mesh.regions.items():
        if all(group(each, each.regions, name) is not None for each in meshes):
            regions[name] = np.flatnonzero(np.isin(parents, chosen))
    cell_type = ("line", "triangle", "tetra")[mesh.dim - 1]
    try:
        return Mesh(mesh.points, cells, boundaries, cell_type=cell_type, regions=regions)
    except ValueError:
        raise Unmorphable(_FLAT_SIMPLICES) from None


def _check_pieces(reference: Mesh, meshes: Sequence[Mesh]) -> None:
    """Refuse shapes whose holes or parts come and go, before any time is spent on morphs."""
    names = list(reference.boundaries), list(reference.regions)
    walls = Walls(reference, *names)
    for mesh in meshes:
        if fault := faults.of_pieces(walls, Walls(mesh, *names)):
            raise Unmorphable(Fault(fault.code, f"in one shape {fault.reason}"))


def _coarse_edges(reference: Mesh, morphs: Sequence[tuple[np.ndarray, Mesh]]) -> np.ndarray:
    """The edges that are longer than the samples' own, once the reference's points are morphed onto those."""
    edges = edges_of(reference)
    ratios = []
    for points, mesh in morphs:
        ends = points[edges]
        _, nearest = scipy.spatial.cKDTree(mesh.points).query(ends.mean(axis=1))
        ratios.append(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / _edge_lengths(mesh)[nearest])
    ratio = np.mean(ratios, axis=0)
    count = len(reference.points)
    room = min(int((_MOST_GROWTH - 1) * count), _MOST_VERTICES[reference.dim] - count)
    coarsest = np.argsort(-ratio)[:room]
    return edges[np.sort(coarsest[ratio[coarsest] > _LONGEST_EDGE])]


def _edge_lengths(mesh: Mesh) -> np.ndarray:
    """The mean length of the edges at each vertex."""
    starts = simplices_of(mesh)[0]
    ends = np.roll(starts, 1, axis=1)
    lengths = np.linalg.norm(mesh.points[starts] - mesh.points[ends], axis=2).ravel()
    both = np.r_[starts.ravel(), ends.ravel()]
    return np.bincount(both, np.tile(lengths, 2)) / np.bincount(both)
