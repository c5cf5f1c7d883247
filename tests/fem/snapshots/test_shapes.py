"""Bare arrays: which way round, in which order, and on which nodes."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

import fem
from fem.snapshots import noise

read = fem.Dataset.read
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (1, 2, 0), (2, 1, 0), (1, 0, 2)])
def test_any_order_of_axes(case, axes):
    data = read(case.mesh, [case.mu, case.mu.T][axes[0] > 0], case.vector.transpose(axes))
    assert_array_equal(data.outputs, case.vector.reshape(7, -1))
    assert_array_equal(data.inputs, case.mu)


def test_a_transposed_input_is_not_taken_for_parameters(case):
    data = read(case.mesh, case.u.T, case.u)
    assert data.input_space is data.output_space
    assert_array_equal(data.inputs, case.u)


def test_a_square_array_needs_a_flag(case):
    weights = np.random.default_rng(0).random((108, 7))
    square = weights @ case.u
    with pytest.raises(ValueError, match=r"square.*samples_in"):
        read(case.mesh, weights, square)
    for flag, given_as in (("rows", square), ("columns", square.T)):
        data = read(case.mesh, weights, given_as, samples_in=flag)
        assert_array_equal(data.outputs, square)
        assert_array_equal(data.inputs, weights)


def test_as_many_samples_as_components_or_grid_lines_need_no_flag(case):
    assert_array_equal(read(case.mesh, case.mu[:2], case.vector[:2]).outputs, case.vector[:2].reshape(2, -1))
    u = case.at((mesh := fem.Mesh.grid(7, 7)).points)
    assert_array_equal(read(mesh, case.mu, u.reshape(7, 7, 7)).outputs, u)


def test_a_list_of_arrays_is_samples_or_several_inputs(case):
    assert_array_equal(read(case.mesh, list(case.vector), case.u).inputs, case.vector.reshape(7, -1))
    for parts in ([case.u, case.mu], [case.u, 2 * case.u]):
        assert_array_equal(read(case.mesh, parts, case.u).inputs, np.hstack(parts))


def test_as_many_samples_as_cells(case):
    u = np.random.default_rng(0).normal(size=(len(case.centres), 7)) @ case.u
    assert_array_equal(read(case.mesh, u.T, u.T).outputs, u)
    assert_array_equal(read(case.mesh, u, u).outputs, u)


def test_blocked_and_interleaved_components(case):
    interleaved, blocked = case.vector.reshape(7, -1), case.vector.swapaxes(1, 2).reshape(7, -1)
    data = read(case.mesh, interleaved, blocked)
    assert_array_equal(data.inputs, interleaved)
    assert_array_equal(data.outputs, interleaved)
    assert_array_equal(read(case.mesh, case.mu, blocked, components="interleaved", allow_noise=True).outputs, blocked)
    three = read(case.mesh, case.mu, np.hstack([case.u, 2 * case.u, -case.u]), components="blocked")
    assert_array_equal(three.outputs[:, 1::3], 2 * case.u)


def test_matlab_structs_cells_and_sparse_arrays(case):
    cells, runs = np.empty((1, 7), object), np.empty(7, [("u", object), ("note", object)])
    for k in range(7):
        cells[0, k], runs[k] = case.u[k][:, None], (case.u[k], "text")
    contents = {"s": {"mu": case.mu.T, "u": case.u.T}, "c": cells, "runs": runs, "sp": sparse.csc_array(case.u)}
    savemat("a.mat", contents | {"ux": case.u.T, "uy": case.vector[:, :, 1].T}, do_compression=True)
    for name in ("s.u", "s/u", "c", "runs/*/u", "sp"):
        data = read(case.mesh, "a.mat:s.mu", f"a.mat:{name}")
        assert_array_equal(data.outputs, case.u)
        assert_array_equal(data.inputs, case.mu)
    assert_array_equal(read(case.mesh, case.mu, "a.mat:ux,uy").outputs, case.vector.reshape(7, -1))
    with pytest.raises(ValueError, match=r"'s/mu', 's/u'.*none was named"):
        read(case.mesh, case.mu, "a.mat")


def test_matlab_grids_are_column_major(case):
    mesh = fem.Mesh.grid(12, 9)  # the order of X(:), Y(:) after meshgrid, whose arrays are 9 by 12
    u = case.at(mesh.points)
    savemat("a.mat", {"U": u.T.reshape(9, 12, 7, order="F")})
    assert_array_equal(read(mesh, case.mu, "a.mat").outputs, u)
    u = case.at((mesh := fem.Mesh.grid(9, 9)).points)
    savemat("a.mat", {"U": u.T.reshape(9, 9, 7, order="F")})
    with pytest.warns(UserWarning, match="column by column"):
        assert_array_equal(read(mesh, case.mu, "a.mat").outputs, u)


def test_hdf5_groups_are_in_natural_order(case):
    with h5py.File("a.h5", "w") as file:
        file["in/mu"] = case.mu
        for k in range(7):
            file[f"u/{5 * k}"] = file[f"run{5 * k}/p"] = case.u[k]
    for name in ("/u", "run*/p"):
        assert_array_equal(read(case.mesh, "a.h5:/in/mu", f"a.h5:{name}").outputs, case.u)


@given(seed=st.integers(0, 99), form=st.sampled_from(["scalar", "blocks", "repeated", "repeated in blocks", "cells"]))
def test_dof_coordinates_undo_any_order_and_predictions_restore_it(case, seed, form):
    nodes = case.centres if form == "cells" else case.mesh.points
    order = np.random.default_rng(seed).permutation(len(nodes))
    truth, places = case.at(nodes)[..., None] if form in ("scalar", "cells") else case.vector, nodes[order]
    values = truth[:, order]
    if form == "repeated":
        places = places.repeat(2, axis=0)
    if form == "repeated in blocks":
        places, values = np.tile(places, (2, 1)), values.swapaxes(1, 2)
    values = values.reshape(7, -1)
    data = read(case.mesh, case.mu, values, dof_coordinates=np.pad(places, ((0, 0), (0, 1))).astype("f"))
    assert_array_equal(data.outputs, truth.reshape(7, -1))
    assert_array_equal(data.output_layout.scatter(data.outputs, data.output_space), values)


def test_second_order_dofs_give_their_vertices_and_are_interpolated_back(case):
    edges = np.unique(np.sort(case.mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    places = np.random.default_rng(0).permutation(np.vstack([case.mesh.points, case.mesh.points[edges].mean(axis=1)]))
    with pytest.warns(UserWarning, match=f"{len(edges)} nodes between"):
        data = read(case.mesh, case.mu, case.at(places), dof_coordinates=places)
    assert_allclose(data.outputs, case.u)
    plane = data.output_layout.scatter((case.mesh.points @ [2, 3])[None], data.output_space)
    assert_allclose(plane[0], places @ [2, 3], atol=1e-12)


def test_wrong_dof_coordinates(case):
    u, points = case.u[:, case.order], case.mesh.points
    for places, words in ((1000 * points, "do not lie on the mesh"), (points, "noise"), (case.centres, "no array")):
        with pytest.raises(ValueError, match=words):
            read(case.mesh, case.mu, u, dof_coordinates=places)
    u[3, 17] = np.nan
    with pytest.raises(ValueError, match="NaN at sample 3, node 17"):
        read(case.mesh, case.mu, u, dof_coordinates=points[case.order])


def test_shuffled_values_are_refused_only_when_read(case):
    shuffled = case.u[:, case.order]
    for x, y in ((case.u, shuffled), (shuffled, case.u)):
        with pytest.raises(ValueError, match=r"dof order.*dof_coordinates.*allow_noise"):
            read(case.mesh, x, y)
    assert_array_equal(read(case.mesh, case.u, shuffled, allow_noise=True).outputs, shuffled)
    assert len(fem.Dataset(shuffled, shuffled, fem.FESpace(case.mesh))) == 7


def test_a_solvers_diagonal_numbering_of_a_grid_is_noticed(case):
    space = fem.FESpace(fem.Mesh.grid(33, 33))
    x, y = space.nodes.T
    order = np.lexsort((x, np.round(x - y, 9)))
    with pytest.raises(ValueError, match="dof order"):
        read(space.mesh, case.mu, case.mu @ np.array([x * (1 - x), y * (1 - y), x * y])[:, order])
    with pytest.warns(UserWarning, match="dof order"):  # it varies mostly along the numbering, so stripes are faint
        read(space.mesh, case.mu, case.at(space.nodes)[:, order])


@pytest.mark.parametrize("size", [5, 8, 17, 33])
def test_rough_fields_are_no_noise(size):
    space, rng = fem.FESpace(fem.Mesh.grid(size, size)), np.random.default_rng(0)
    p = space.nodes
    waves = rng.normal(size=(30, 12)) @ np.cos(rng.normal(0, size / 2, (12, 2)) @ p.T + rng.uniform(0, 6, (12, 1)))
    fields = {
        "binary": 1.0 * (waves > 0),
        "lognormal": np.exp(waves / 2),
        "measured": waves + 0.5 * rng.normal(size=waves.shape),
        "patches": rng.random((30, 16))[:, np.minimum(4 * p, 3).astype(int) @ [4, 1]],
        "point loads": np.eye(len(p))[rng.integers(len(p), size=30)],
        "standing wave": rng.random((30, 1)) * np.sin(4 * np.pi * p).prod(axis=1),
        "constant": np.ones((30, len(p))),
    }
    assert [name for name, u in fields.items() if noise.is_noise(space, u)] == []


def test_the_papers_rough_fields_on_coarse_meshes():
    advection = fem.problems.Advection(fem.Mesh.interval(0, 1, 100)).dataset(20, 0)
    assert len(read(advection.output_space.mesh, advection.inputs, advection.outputs)) == 20
    oxygen = fem.problems.OxygenTransfer(fem.problems.OxygenTransfer.default_mesh(0.16))
    smooth = np.tile(1 + oxygen.output_space.nodes[:, 0], (30, 1))
    with pytest.warns(UserWarning, match="refine the mesh"):
        read(oxygen.output_space.mesh, oxygen.sample(30, 0), smooth)


def test_outside_data(shared):
    data = shared / "data"
    for name in ("brain_recovery", "oxygen", "porous_media"):
        read(data / f"{name}.npz", f"{data / name}.npz:inputs", f"{data / name}.npz:outputs")
    read(fem.Mesh.grid(16, 16), f"{data}/darcy16.npz:x_train", f"{data}/darcy16.npz:y_train")
    fenics, brain = data / "brain_fenics_order.npz", data / "brain_recovery.npz"
    ordered = np.load(brain)
    for x, y in ((f"{fenics}:mu", ordered["outputs"][:20]), (ordered["inputs"][:20], f"{fenics}:u")):
        with pytest.raises(ValueError, match="dof order"):
            read(brain, x, y)
    found = read(brain, f"{fenics}:mu", f"{fenics}:u", dof_coordinates=fenics)
    assert_array_equal(found.inputs, ordered["inputs"][:20])
    assert_array_equal(found.outputs, ordered["outputs"][:20])


def test_several_inputs_on_two_meshes(case):
    line = fem.Mesh.interval(0, 1, 19)
    load = case.mu[:, :1] * line.points.T
    np.savez("a.npz", load=load, k=case.u)
    np.savetxt("p.csv", case.mu, delimiter=",", header="E,nu,rho", comments="")
    data = read(case.mesh, ["a.npz:load", "p.csv", "a.npz:k"], case.u, input_mesh=line)
    assert_allclose(data.inputs, np.hstack([load, case.mu, case.u]))
    assert [(part.name, part.space and part.space.dim) for part in data.input_parts] == [
        ("load", 20),
        ("p", None),
        ("k", 108),
    ]
    assert data.parameter_names == ("E", "nu", "rho")
