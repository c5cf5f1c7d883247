import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem
import keras_minn as minn

GRID = fem.Mesh.grid(7, 6)
SPACE = fem.FESpace(fem.Mesh(1e-6 * GRID.points**2, GRID.cells))
MASS = SPACE.mass_matrix.toarray()


def bumps(count, seed=0):
    centres = np.random.default_rng(seed).uniform(size=(count, 1, 2))
    return 1e9 * (1 + np.exp(-20 * ((GRID.points - centres) ** 2).sum(axis=2)))


@settings(max_examples=10)
@given(st.sampled_from([9, 30, 100]), st.integers(1, 8), st.integers(0, 99))
def test_the_basis_is_orthonormal_and_as_good_as_a_weighted_svd(count, modes, seed):
    u = bumps(count, seed)
    basis = minn.POD(SPACE, u, modes)
    np.testing.assert_allclose(basis.modes @ MASS @ basis.modes.T, np.eye(modes), atol=1e-10)
    values = np.linalg.svd((u - u.mean(axis=0)) @ np.linalg.cholesky(MASS), compute_uv=False)
    np.testing.assert_allclose(basis.deviations, values[:modes] / np.sqrt(count), rtol=1e-6)
    missed = np.linalg.norm(SPACE.norm(u - basis.decode(basis.encode(u))))
    assert missed == pytest.approx(np.linalg.norm(values[modes:]), abs=1e-7 * values[0])


def test_the_tolerance_and_the_rank_limit_the_modes():
    u = bumps(30)
    basis, total = minn.POD(SPACE, u, tolerance=0.1), np.linalg.norm(SPACE.norm(u - u.mean(axis=0)))
    enough, fewer = (
        np.linalg.norm(SPACE.norm(u - b.decode(b.encode(u)))) for b in (basis, basis.first(len(basis) - 1))
    )
    assert enough <= 0.1 * total < fewer
    assert len(minn.POD(SPACE, np.tile(u[:3], (4, 1)), 10)) == 2


def test_the_layers_project_and_the_correction_learns_what_the_basis_misses(tmp_path):
    u = bumps(40)
    basis = minn.POD(SPACE, u, 4)
    projection = basis.decode(basis.encode(u))
    np.testing.assert_allclose(minn.PODDecoder(basis)(minn.PODEncoder(basis)(u)), projection, rtol=1e-5)

    inputs = keras.Input((SPACE.dim,))
    features = [minn.PODEncoder(basis)(inputs), minn.Normalize.from_data(u)(inputs)]
    model = keras.Model(inputs, minn.PODCorrection(basis, SPACE.coarsen(1.5), 6e-7)(features))
    np.testing.assert_allclose(model(u), projection, rtol=1e-5)
    minn.fit_lbfgs(model, u, u, minn.L2Loss(SPACE, relative=True), 3, verbose=0)
    model.save(tmp_path / "model.keras")
    corrected = keras.saving.load_model(tmp_path / "model.keras")(u).numpy()
    assert SPACE.norm(corrected - u).mean() < 0.5 * SPACE.norm(projection - u).mean()
    np.testing.assert_allclose(basis.encode(corrected), basis.encode(u), atol=1e-4 * basis.deviations[0])


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"\(samples, 42\)"):
        minn.POD(SPACE, np.ones((3, 41)))
    with pytest.raises(ValueError, match="all the same"):
        minn.PODEncoder(minn.POD(SPACE, np.ones((3, 42))))
    with pytest.raises(TypeError, match="must be a POD"):
        minn.PODDecoder(SPACE)
