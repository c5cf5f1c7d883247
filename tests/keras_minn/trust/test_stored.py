import shutil

import numpy as np
import pytest

import fem
from keras_minn.report import load_model
from keras_minn.trust import ErrorBound, Trust, read_trust
from keras_minn.trust.bound import Calibration


def test_the_first_format_is_read(fixtures):
    # Its 19 test errors have the norms 1 to 19, and all its predictions are one.
    trust, inputs = read_trust(fixtures / "trust_v1"), fem.Dataset.load(fixtures / "trust_v1" / "test.npz").inputs
    assert trust.bound(np.ones((1, 5))) == pytest.approx([18])
    assert trust.unusual(inputs) == []
    assert "parameter 'speed'" in trust.unusual(inputs * [1, 1, 1, 1, 1, 1000])[0]
    assert "'load' is unlike" in trust.unusual(inputs[:, [0, 4, 1, 3, 2, 5]])[0]


def test_newer_and_damaged_files_are_refused(fixtures, tmp_path):
    path = shutil.copytree(fixtures / "trust_v1", tmp_path / "out") / "trust.npz"
    np.savez(path, **dict(np.load(path)) | {"trust_version": 99})
    with pytest.raises(ValueError, match="newer release"):
        read_trust(path.parent)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match=r"trust\.npz: it is damaged"):
        read_trust(path.parent)


def test_a_folder_of_the_first_release_gives_bounds_and_no_warnings(fixtures):
    folder = fixtures / "results_v1"
    trust, test = read_trust(folder), fem.Dataset.load(folder / "test.npz")
    assert trust.unusual(1e6 * test.inputs) == []
    with pytest.raises(ValueError, match="at least 9 test samples, but there are 6"):
        trust.bound(test.outputs)
    expected = ErrorBound(load_model(folder), test)(test.outputs, 0.8)
    np.testing.assert_allclose(trust.bound(test.outputs, 0.8), expected)


def test_a_trust_takes_its_calibration_under_either_name(fixtures):
    folder, one = fixtures / "trust_v1", np.ones((1, 5))
    calibration = Calibration(np.arange(1.0, 20) / 2, np.ones(19))
    for given in ({"calibration": calibration}, {"calibration": [calibration]}, {"calibrations": [calibration]}):
        assert Trust(folder, guards=(), **given).bound(one) == pytest.approx([9])
    with pytest.raises(TypeError, match="one of them"):
        Trust(folder, calibration, calibrations=[calibration])

    folder = fixtures / "surrogate_folder_v1"
    outputs = fem.Dataset.load(folder / "test.npz").outputs
    measured = Trust(folder, calibration=None, guards=()).bound(outputs, 0.8)
    np.testing.assert_allclose(measured, read_trust(folder).bound(outputs, 0.8), rtol=1e-2)
