import numpy as np
import pytest

from keras_minn.report.verdict import verdict

GOOD = {
    "test_error": 0.02,
    "test_error_median": 0.02,
    "test_error_worst": 0.04,
    "train_error": 0.015,
    "train_samples": 400,
    "test_samples": 100,
    "baselines": {"training_mean": 0.3, "ridge": 0.1},
}
FALLING, LEVEL = {"loss": [8, 4, 2, 1]}, {"loss": [8, 4, 2, 1], "val_loss": [8, 4, 4, 4]}
OUT_OF_TIME = {"stop_code": "time"}


@pytest.mark.parametrize(
    ("changes", "history", "expected"),
    [
        ({}, FALLING, ["is 2%, against 10% for a linear map and 30% for the training mean"]),
        (OUT_OF_TIME, FALLING, ["beats", "needs more time"]),
        (OUT_OF_TIME, LEVEL, ["beats"]),
        (OUT_OF_TIME | {"train_error": 0.002}, FALLING, ["beats", "needs more samples: its error on the 400"]),
        ({"test_error": 0.003, "train_error": 1e-6}, {}, ["beats"]),
        (
            {"baselines": {"training_mean": 0.3, "ridge": 0.01}},
            {},
            ["no better than a linear map (2% against 1%)", "more"],
        ),
        ({"baselines": {"training_mean": 0.3, "ridge": 1e-9}}, {}, ["no better than a linear map"]),
        ({"baselines": {"training_mean": 0.021, "ridge": 0.03}}, {}, ["no better than always answering", "same row"]),
        ({"baselines": {"training_mean": 0.3, "ridge": None}}, {}, ["against 30% for the training mean"]),
        ({"test_error_worst": 0.5, "test_samples": 3}, {}, ["beats", "worst test error is 50%", "3 test samples"]),
        ({"test_error": np.nan}, {}, ["diverged"]),
    ],
)
def test_the_verdict_follows_the_figures(changes, history, expected):
    for sentence, words in zip(verdict(GOOD | changes, history), expected, strict=True):
        assert words in sentence
