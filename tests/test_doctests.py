import doctest
import importlib.util
import inspect

import numpy as np
import pytest

import fem
import keras_minn as minn

PUBLIC = [getattr(package, name) for package in (fem, fem.problems, minn) for name in package.__all__]


@pytest.mark.parametrize("cls", list(filter(inspect.isclass, PUBLIC)), ids=lambda cls: cls.__name__)
def test_a_public_class_opens_with_an_example_that_runs(cls, fixtures):
    _summary, blank, first, *_ = inspect.cleandoc(cls.__doc__).splitlines()
    assert not blank and first.startswith(">>> ")
    if cls is fem.problems.StokesChannels and not importlib.util.find_spec("sfepy"):
        pytest.skip("sfepy is not installed")
    names = {"fem": fem, "minn": minn, "np": np, "folder": fixtures / "surrogate_folder_v1"}
    test = doctest.DocTestParser().get_doctest(cls.__doc__, names, cls.__name__, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(test).failed == 0
