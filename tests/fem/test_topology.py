"""Facets and repeated cells, against counting them one by one."""

from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fem import _topology
from fem._cells import CELLS


@given(st.integers(0, 1000), st.sampled_from(["line", "triangle", "quad", "tetra", "hexahedron"]))
def test_outer_facets_and_distinct_cells_are_those_that_counting_finds(seed, kind):
    rng, cell = np.random.default_rng(seed), CELLS[kind]
    cells = np.array([rng.permutation(9)[: len(cell.vertices)] for _ in range(rng.integers(1, 30))])
    facets = _topology.facets_of(cell, cells).tolist()
    counts = Counter(map(frozenset, facets))
    assert _topology.outer_facets(cell, cells).tolist() == [each for each in facets if counts[frozenset(each)] == 1]
    sets = list(map(frozenset, cells.tolist()))
    assert _topology.distinct(cells).tolist() == [k for k, each in enumerate(sets) if sets.index(each) == k]
