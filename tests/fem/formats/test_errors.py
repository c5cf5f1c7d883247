"""An error names its file once, whatever its words are."""

import pickle

import meshio
import numpy as np
import pytest

import fem
from fem.formats.errors import Unreadable
from fem.formats.mesh_files import parsed
from fem.formats.raw import NoCells
from fem.formats.stored import reading


@pytest.fixture
def mesh_file(tmp_path):
    fem.Mesh.grid(2, 2).write(tmp_path / "mesh.vtu")
    return tmp_path / "mesh.vtu"


@pytest.mark.parametrize("opened", [reading, parsed])
def test_a_library_that_words_its_error_like_ours_gets_the_name_of_the_file(mesh_file, opened):
    with pytest.raises(Unreadable, match=r"mesh\.vtu: .*Cannot read block 3"), opened(mesh_file):
        raise ValueError("Cannot read block 3")


@pytest.mark.parametrize("outer", [reading, parsed])
@pytest.mark.parametrize("inner", [reading, parsed])
def test_nested_readers_name_the_file_once(mesh_file, outer, inner):
    with pytest.raises(Unreadable) as caught, outer(mesh_file), inner(mesh_file):
        raise ValueError("it is odd. Mend it.")
    assert str(caught.value) == f"Cannot read {mesh_file}: it is odd. Mend it."
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_file_of_points_keeps_its_class_of_error(tmp_path):
    path = tmp_path / "points.vtu"
    meshio.write(path, meshio.Mesh(np.eye(3), [("vertex", np.arange(3)[:, None])]))
    with pytest.raises(NoCells, match="holds no cells") as caught, reading(path):
        fem.Mesh.read(path)
    assert str(caught.value).count("points.vtu") == 1
