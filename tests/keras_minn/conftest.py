"""Initial weights are the same in every run, whatever the order of the tests."""

import keras
import pytest


@pytest.fixture(scope="module", autouse=True)
def seed_for_shared_models():
    # Not the tests' seed, or a fresh model could equal a shared one by accident.
    keras.utils.set_random_seed(1)


@pytest.fixture(autouse=True)
def seed_for_each_test():
    keras.utils.set_random_seed(0)
