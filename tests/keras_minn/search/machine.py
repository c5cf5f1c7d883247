"""A machine for tests of training, whose clock and rates do not depend on the real one."""

from importlib import import_module

from keras_minn.native.program import Program
from keras_minn.networks.graph import Apply, in_order
from keras_minn.search.machine import Machine


class Clock:
    """Time passes only at each look at it."""

    now, fails_at = 0.0, float("inf")

    def __call__(self):
        self.now += 0.02
        if self.now > self.fails_at:
            raise KeyboardInterrupt
        return self.now


def counted_rate(model, samples):
    """In place of the timed one: 1e10 multiply-adds a second, and a fixed cost for each operation."""
    operations = in_order(model.graph(samples.meshes[0]))
    products = sum(Program(each.network, each.levels, False).products for each in operations if isinstance(each, Apply))
    return 1e10 / (products + 1000 * len(operations))


def counted_machine():
    for name in ("trainer", "sparse_rows"):  # compiled now, or the race would wait for them on this clock
        import_module(f"keras_minn.native.{name}")
    return Machine(Clock(), counted_rate, threads=1)
