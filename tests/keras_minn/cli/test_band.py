"""`predict --band` in each kind of file."""

import shutil

import meshio
import numpy as np
import pytest

import fem
import keras_minn as minn
from fem.write_predictions import band_names
from keras_minn.cli import main
from keras_minn.trust import read_trust
from tests.keras_minn.explore import block


def test_named_outputs_in_time_get_their_bands_in_the_same_files(fixtures):
    folder, p = fixtures / block.FOLDER, [[1.2, 20], [1.8, 40]]
    np.save("p.npy", p)
    bands = read_trust(folder).band(minn.load(folder).predict(p, times=[0.6]), 0.8, times=[0.6])
    for out in ("a.npz", "a.vtu"):
        options = ["--times", "0.6", "--band", "--coverage", "0.8", "--out", out]
        assert main(["predict", str(folder), "--inputs", "p.npy", *options]) == 0
    for name, band in bands.items():
        np.testing.assert_allclose(np.load("a.npz")[f"{name}_band"].ravel(), band.ravel())
    np.testing.assert_allclose(meshio.read("a_1.vtu").point_data["u_band"].ravel(), bands["u"][1, 0])
    np.testing.assert_allclose(np.loadtxt("a.numbers.csv", delimiter=",")[:, -1], bands["mass"][:, 0], rtol=1e-6)


@pytest.mark.parametrize("suffix", ["npy", "csv", "npz"])
def test_a_format_of_one_array_gets_a_second_file(fixtures, refused, suffix):
    folder = fixtures / "surrogate_folder_v1"
    shutil.copy(folder / "test.npz", "new.npz")
    expected = read_trust(folder).band(minn.load(folder).predict(fem.Dataset.load("new.npz").inputs), 0.5)
    command = ["predict", str(folder), "--inputs", "new.npz:inputs", "--band", "--out", f"y.{suffix}", "--coverage"]
    assert "test samples" in refused(*command, "0.999")
    assert main([*command, "0.5"]) == 0
    read = {
        "npy": lambda: np.load("y.band.npy"),
        "csv": lambda: np.loadtxt("y.band.csv", delimiter=","),
        "npz": lambda: np.load("y.npz")["outputs_band"],
    }
    np.testing.assert_allclose(read[suffix]().reshape(expected.shape), expected, rtol=1e-6)
    if suffix != "npz":
        shutil.move(f"y.{suffix}", "elsewhere")
        assert f"y.band.{suffix} already exists" in refused(*command, "0.5")


def test_a_band_never_takes_the_name_of_an_output():
    assert band_names(["u", "u_band"]) == ["u_band_", "u_band_band_"]
