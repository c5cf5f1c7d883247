import keras
import numpy as np
import pytest

import fem
from keras_minn.cli import main
from keras_minn.experiments import oxygen
from keras_minn.report import read_report, write_results


def test_the_line_is_fitted_through_the_positive_means():
    x = np.arange(1.0, 7)
    line = oxygen.fit_line(x, np.where(x < 6, np.exp(0.5 - 2 * x), 0))
    assert line == pytest.approx({"slope": -2, "intercept": 0.5, "r_squared": 1, "points": 5})
    assert oxygen.fit_line(x, 0 * x) is None


def test_the_study_of_a_model_with_a_known_answer(tmp_path, monkeypatch):
    # The model is the identity, so its Q is the share of the area away from the vessels.
    problem = fem.problems.OxygenTransfer(fem.Mesh.grid(12, 12))
    model = keras.Sequential([keras.Input((144,)), keras.layers.Identity()])
    write_results(tmp_path / "model", model, *problem.dataset(4).split(2), {}, 7.0, {})
    monkeypatch.setattr("keras_minn.cli.uq.QUICK", oxygen.Plan(densities=4, samples=60, checked=(1,), solves=60))
    arguments = [
        "--model",
        str(tmp_path / "model"),
        "--out",
        str(tmp_path / "study"),
        "--quick",
        "--jobs",
        "1",
    ]
    assert main(["uq", *arguments]) == 0

    report, stored = read_report(tmp_path / "study"), np.load(tmp_path / "study" / "samples.npz")
    q, corrections = stored["q"], stored["corrections"]
    assert report["files"] == ["densities.png", "expectation.png", "report.json", "samples.npz"]
    assert (report["lambda"], q.shape, report["samples"]) == ([1, 4, 7, 10], (4, 60), 240)
    np.testing.assert_allclose(report["mean"], q.mean(axis=1) + corrections.mean(axis=1))
    for density, row, (low, high) in zip(report["lambda"], q, report["band"], strict=True):
        inputs = problem.sample(400, 1, density=density)
        assert row.mean() == pytest.approx(problem.hypoxic_fraction(inputs).mean(), abs=2.66 * row.std() / 60**0.5)
        assert low < problem.hypoxic_fraction(problem.solve(inputs)).mean() < high < row.mean()

    (check,) = report["checks"]
    solved = problem.hypoxic_fraction(problem.solve(problem.sample(400, 1, density=1))).mean()
    assert check["solver_band"][0] <= solved <= check["solver_band"][1]
    assert check["corrected_band"][0] <= solved <= check["corrected_band"][1] < check["surrogate_mean"]
    assert check["bias_band"][0] > 0  # the identity is no surrogate, and the check shows it
    assert main(["uq", *arguments, "--overwrite", "--network", "minn"]) != 0
    times = report["times"]
    assert times["training_data_extrapolated"] == pytest.approx(times["solver_extrapolated"] * 2 / 240)
