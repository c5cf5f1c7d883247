import builtins
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fem import Ball, Box, Disk, Polygon, Rectangle

DISK, SQUARE, SHIFTED = Disk((0, 0), 1), Rectangle((0, 0), (2, 2)), Rectangle((1, 1), (3, 3))
NOTCHED = Rectangle((-2, -1.5), (2, 1.5)) - Rectangle((-0.75, 0.5), (0.75, 1.5))


@pytest.mark.parametrize(
    ("shape", "h", "nodes"),
    [
        (DISK - Disk((-0.75, 0), 0.7), 0.02, 13_577),
        (NOTCHED - Rectangle((-0.75, -1.5), (0.75, -0.5)), 0.045, 11_266),
        (DISK, 0.033, 7_253),
        (DISK - Rectangle((-0.4, -0.4), (0.4, 0.4)), 0.03, 5_987),
    ],
)
def test_the_papers_meshes(shape, h, nodes):
    assert len(shape.mesh(h).points) == pytest.approx(nodes, rel=0.1)
    for k in range(3, 10):
        assert 0.85 < shape.mesh(k * h).h / (k * h) <= 1.1


@pytest.mark.parametrize(
    ("shape", "measure"),
    [
        (SQUARE | SHIFTED, 7),
        (SQUARE + SHIFTED, 7),
        (SQUARE - SHIFTED, 3),
        (SQUARE & SHIFTED, 1),
        (SQUARE - Rectangle((0.5, -1), (1, 3)) - SHIFTED, 2),
        (SQUARE | Rectangle((5, 0), (6, 1)), 5),
        (SQUARE - (SHIFTED & Disk((-5, 0), 1)), 4),
        (Polygon([(0, 0), (0, 2), (1, 1), (2, 2), (2, 0), (0, 0)]) | Rectangle((0, -1), (2, 0)), 5),
        (Box((0, 0, 0), (1, 1, 1)) - Box((0.5, 0.5, 0.5), (2, 2, 2)), 7 / 8),
    ],
)
def test_boolean_operations(shape, measure):
    mesh = shape.mesh(0.3)
    assert mesh.measure == pytest.approx(measure)
    assert 0.85 < mesh.h / 0.3 <= 1.1


def test_a_ball_cut_through_its_centre():
    mesh = (Ball((0, 0, 0), 1) - Box((0, -2, 0), (2, 0, 2))).mesh(0.4)
    assert mesh.measure == pytest.approx(7 / 8 * 4 / 3 * np.pi, rel=0.03)
    assert 0.85 < mesh.h / 0.4 <= 1.1


def test_touching_parts_share_their_nodes():
    mesh = (SQUARE | Rectangle((2, 0.3), (3, 1))).mesh(0.3)
    assert np.linalg.norm(np.diff(mesh.points[mesh.boundary_facets], axis=1), axis=2).sum() == pytest.approx(10)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e7])
def test_any_unit_and_place(unit):
    for shape, measure in [(Disk((1e3 * unit, 0), unit), np.pi), (Ball((0, 0, unit), unit), 4 * np.pi / 3)]:
        mesh = shape.mesh(0.4 * unit)
        assert mesh.measure / unit**mesh.dim == pytest.approx(measure, rel=0.03)
        assert 0.85 < mesh.h / (0.4 * unit) <= 1.1


def test_quiet_and_repeatable_on_any_thread(capfd):
    shape, handler = DISK - SQUARE, signal.getsignal(signal.SIGINT)
    mesh = shape.mesh(0.2)
    with ThreadPoolExecutor(2) as pool:
        for other in pool.map(shape.mesh, [0.2, 0.2]):
            np.testing.assert_array_equal(other.points, mesh.points)
            np.testing.assert_array_equal(other.cells, mesh.cells)
    assert signal.getsignal(signal.SIGINT) is handler
    assert tuple(capfd.readouterr()) == ("", "")


def test_a_callers_gmsh_session_survives():
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        assert SQUARE.mesh(1).measure == pytest.approx(4)
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.ElementOrder")) == ("mine", 2)
    finally:
        gmsh.finalize()


@pytest.mark.parametrize("package", ["gmsh", "pygmsh"])
def test_meshing_without_gmsh_says_where_to_get_it(package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"needs {package}, .*arm64.*python-gmsh"):
        DISK.mesh(0.5)


def test_missing_system_library(monkeypatch):
    real = builtins.__import__

    def broken(name, *args, **kwargs):
        if name == "gmsh":
            raise OSError("libGLU.so.1: cannot open shared object file")
        return real(name, *args, **kwargs)

    monkeypatch.setattr(builtins, "__import__", broken)
    with pytest.raises(ImportError, match="apt-get install libglu1-mesa"):
        DISK.mesh(0.5)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: DISK.mesh(0), ValueError, "positive"),
        (lambda: DISK.mesh(1e-7), MemoryError, "larger `h`"),
        (lambda: (DISK - Disk((0, 0), 2)).mesh(0.5), ValueError, "empty"),
        (lambda: (DISK & SHIFTED).mesh(0.5), ValueError, "empty"),
        (lambda: DISK | Ball((0, 0, 0), 1), ValueError, "2D shape with a 3D"),
        (lambda: Disk((0, 0, 0), 1), ValueError, "2 finite"),
        (lambda: Rectangle((0, 1), (1, 0)), ValueError, "below"),
        (lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), ValueError, "cross"),
        (lambda: Polygon([(0, 0), (1, 1), (2, 2)]), ValueError, "no area"),
    ],
)
def test_bad_shapes(call, error, message):
    with pytest.raises(error, match=message):
        call()
