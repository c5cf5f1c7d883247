import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fem.times import checked_times, common_grid, interpolation, share_steps

RUN = st.lists(st.floats(0.1, 2), min_size=1, max_size=12).map(lambda steps: np.r_[0, np.cumsum(steps)])


@given(RUN, st.lists(st.floats(-1, 1), min_size=4, max_size=4))
def test_interpolation_is_exact_for_cubics_and_at_the_steps(times, coefficients):
    polynomial = np.polynomial.Polynomial(coefficients[: len(times)])
    wanted = np.r_[0.3 * times[1:] + 0.7 * times[:-1], times[-1]]
    assert_allclose(interpolation(times, wanted) @ polynomial(times), polynomial(wanted), atol=1e-7)
    assert_array_equal(interpolation(times, times.astype(np.float32)), np.eye(len(times)))


@given(st.lists(RUN, min_size=2, max_size=5))
def test_a_common_grid_rises_and_spans_all_runs(runs):
    grid = common_grid(checked_times(runs))
    assert (np.diff(grid) > 0).all() and grid[0] == 0
    assert grid[-1] == pytest.approx(max(run[-1] for run in runs), rel=1e-3)


def test_runs_share_one_row_only_if_their_times_are_the_same():
    assert_array_equal(checked_times([[0, 1, 2], [0, 1, 2 + 1e-9]]), [0, 1, 2])
    shorter, slower = checked_times([[0, 1, 2], [0, 1]]), checked_times([[0, 1, 2], [0, 2]])
    assert_array_equal(shorter, [[0, 1, 2], [0, 1, np.nan]])
    assert share_steps(shorter) and not share_steps(slower)


@pytest.mark.parametrize(
    "times", [[], [1], [0, 0], [1, 0], [0, np.nan], [0, np.inf], [[0, np.nan, 2], [0, 1, 2]], [[0, 1], [5, 6]], "ab"]
)
def test_bad_times_are_refused(times):
    with pytest.raises(ValueError, match="time"):
        checked_times(times)


@given(RUN, st.sampled_from([-1e6, 1e4, 1.7e9]))
def test_late_times_are_told_apart_like_early_ones(times, start):
    times = 60 * times + 0.1
    wanted = 0.6 * times[:-1] + 0.4 * times[1:]
    assert_allclose(interpolation(start + times, start + wanted) @ times, wanted, atol=1e-3)
    assert checked_times([start + times, start + times + 1]).ndim == 2


def test_single_precision_does_not_part_the_times_of_late_runs():
    times = 1e4 + 0.1 * np.arange(10)
    assert_array_equal(checked_times([times, times.astype(np.float32)]), times)


def test_short_early_steps_are_not_lost_in_the_rounding_of_late_ones():
    times = np.geomspace(1e-9, 100, 23)
    assert_allclose(interpolation(times, np.array([2e-9])) @ times, [2e-9])
