import numpy as np
import pytest

import fem
from keras_minn.trust.guards import Subject, findings, guards_of
from tests.fem.ellipses import ellipse, ellipses


@pytest.mark.parametrize("remeshed", [False, True])
def test_a_finding_tells_whether_an_input_or_the_shape_is_unusual(remeshed):
    train, test = ellipses(50, remeshed).split(40)
    guards = guards_of(train)
    assert not any(findings(guards, test, x[None], mesh) for x, mesh in zip(test.inputs, test.meshes, strict=True))

    loads = np.array([[1.2], [9.0], [1.3]])
    load, *others = findings(guards, test, loads, ellipse(9, 1))
    assert (load.subject, load.rows.tolist(), load.total) == (Subject.INPUT, [1], 3)
    assert load.sentence.startswith("In sample 1, parameter 'load' is 9, but")
    assert load.alone.startswith("Parameter 'load' is 9, but") and load.alone.endswith("may be far off.")
    assert {(each.subject, tuple(each.rows)) for each in others} == {(Subject.SHAPE, (0, 1, 2))}
    assert "3 of the 3 samples are affected" in others[0].sentence


def test_a_field_on_shapes_is_judged_by_its_extremes():
    meshes = [ellipse(1 + k / 50, 1, seed=k) for k in range(30)]
    fields = [300 + k * mesh.points[:, 1] for k, mesh in enumerate(meshes)]
    data = fem.Dataset(fields, fields, fem.FESpace(meshes[0]), meshes=meshes, input_names=["T"])
    guards = guards_of(data)
    new = ellipse(1.3, 1, seed=99)
    kelvin = 300 + 10 * new.points[None, :, 1]
    assert findings(guards, data, kelvin, new) == []
    least, greatest = findings(guards, data, kelvin - 273, new)
    assert least.text.startswith("the least value of the field 'T' is 17")
    assert greatest.subject is Subject.INPUT
