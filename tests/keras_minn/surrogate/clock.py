"""A clock and a rate for tests of training, which do not depend on the machine."""

from importlib import import_module
from types import SimpleNamespace

from keras_minn import checkpoint
from keras_minn.native.program import Program
from keras_minn.networks.graph import Apply, in_order
from keras_minn.surrogate import choice, fit, race, schedule


class Clock:
    """Time passes only at each look at it, so that no test depends on the machine's speed."""

    now, fails_at = 0.0, float("inf")

    def __call__(self):
        self.now += 0.02
        if self.now > self.fails_at:
            raise KeyboardInterrupt
        return self.now


def counted_rate(predictor, inputs):
    """In place of the timed one: 1e10 multiply-adds a second, and a fixed cost for each operation."""
    operations = in_order(predictor.graph)
    products = sum(Program(each.network, each.levels, False).products for each in operations if isinstance(each, Apply))
    return 1e10 / (products + 1000 * len(operations))


def use_clock(monkeypatch):
    for name in ("trainer", "sparse_rows"):
        import_module(f"keras_minn.native.{name}")
    clock = Clock()
    for module in (fit, race, schedule, checkpoint):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=clock))
    monkeypatch.setattr(choice, "measure_rate", counted_rate)
    monkeypatch.setattr("keras_minn.surrogate.nodal.usable_cores", lambda: 1)
    return clock
