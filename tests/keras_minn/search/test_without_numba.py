import subprocess
import sys

SCRIPT = """
import sys, warnings
sys.modules["numba"] = None
import numpy as np
import fem, keras_minn as minn
from tests.fem.ellipses import ellipses
from tests.keras_minn.search.examples import rough_pair, runs

warnings.simplefilter("ignore")
for data in (rough_pair(60), runs("parameters"), ellipses(30, remeshed=False), ellipses(30)):
    train, test = data.split(len(data) - 4)
    surrogate = minn.train(train, 20, test=test, verbose=0)
    assert any("Numba cannot be imported" in each["note"] for each in surrogate.report["candidates"])
    print(max(errors.mean() for errors in surrogate.evaluate(test).values()))
"""


def test_every_kind_of_data_trains_and_predicts_by_regressions(request):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=request.config.rootpath, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    together, in_time, moved, _ = map(float, done.stdout.split())
    assert together < 0.3 and in_time < 1e-3 and moved < 1e-2
