"""The networks, as lists of steps on the channels of nodes. A description holds neither weights nor a mesh."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from keras_minn.domain.levels import Levels
from keras_minn.domain.stencil import Stencil

INPUT = "input"
Weights = dict[str, np.ndarray]  # by "step/kernel" and "step/bias"

# Sizes of initial weights, relative to those that keep the variance.
_BEFORE_RECTIFIER = 1.4  # the rectifier halves it
_INTO_SUM = 0.5  # so that it grows slowly through many sums
_LAST = 0.05  # so that training starts near the first guess


@dataclass(frozen=True)
class Step:
    """`onto + rectifier(sum_k (F_k source) kernel_k + bias)`, with `width` channels, named `name`.

    The filters `F_k` are those of a stencil: `within` the `level`, `down` to it, or `up` from it. With none, each
    node's channels are mixed alone. The rectifier is `x (1 + x / sqrt(1 + x^2)) / 2`. Only the next step may use a
    rectified value, and no later step the value `onto` which one is added: the kernels reuse their memory.
    """

    name: str
    source: str
    width: int
    level: int = 0
    stencil: Literal["within", "down", "up"] | None = None
    bias: Literal["channel", "node"] | None = "channel"
    onto: str | None = None
    rectified: bool = False
    gain: float = 1.0

    def stencil_in(self, levels: Levels | None) -> Stencil | None:
        """Return the step's stencil among those of `levels`, or None if it has none."""
        if self.stencil is None:
            return None
        assert levels is not None
        if self.stencil == "within":
            return levels.within[self.level]
        between = levels.down if self.stencil == "down" else levels.up
        return between[self.level - 1]


@dataclass(frozen=True)
class Network(ABC):
    """A network from `channels` values at each node to `filters` values."""

    channels: int
    filters: int

    @cached_property
    @abstractmethod
    def steps(self) -> tuple[Step, ...]: ...

    def shapes(self, levels: Levels | None) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the weights.

        Only node biases depend on the mesh. Kernels depend on its number of coordinates.
        """
        shapes: dict[str, tuple[int, ...]] = {}
        widths = {INPUT: self.channels} | {step.name: step.width for step in self.steps}
        for step in self.steps:
            stencil = step.stencil_in(levels)
            filters = stencil.size if stencil else 1
            shapes[f"{step.name}/kernel"] = filters, widths[step.source], step.width
            if levels and step.bias == "node":
                shapes[f"{step.name}/bias"] = levels.sizes[step.level], step.width
            elif step.bias:
                shapes[f"{step.name}/bias"] = (step.width,)
        return shapes

    def moved(self, weights: Weights, levels: Levels) -> Weights:
        """Return the weights for another mesh, which has as many levels: the same, but for node biases of zero."""
        local = {f"{step.name}/bias" for step in self.steps if step.bias == "node"}
        shapes = self.shapes(levels)
        return {name: np.zeros(shapes[name], np.float32) if name in local else weights[name] for name in shapes}


@dataclass(frozen=True)
class UNet(Network):
    """A network that goes down through the levels and back.

    Level `k` has `widths[k]` channels, and `blocks[k]` blocks on either way.
    """

    widths: tuple[int, ...]
    blocks: tuple[int, ...]
    lift_bias: Literal["channel", "node"] = "channel"

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        steps = [Step("lift", INPUT, self.widths[0], bias=self.lift_bias)]
        skips = []
        for k, width in enumerate(self.widths):
            if k:
                steps.append(Step(f"down{k}", steps[-1].name, width, k, "down", "node"))
            for j in range(self.blocks[k]):
                steps += _block(f"left{k}_{j}_conv", f"left{k}_{j}_mix", steps[-1], k, "within")
            skips.append(steps[-1].name)
        for k in reversed(range(len(self.widths))):
            for j in range(self.blocks[k]):
                steps += _block(f"right{k}_{j}_conv", f"right{k}_{j}_mix", steps[-1], k, "within")
            if k:
                width = self.widths[k - 1]
                skip = skips[k - 1]
                steps.append(Step(f"up{k}", steps[-1].name, width, k, "up", onto=skip, gain=_INTO_SUM))
        return *steps, Step("head", steps[-1].name, self.filters, gain=_LAST)


@dataclass(frozen=True)
class Residual(Network):
    """A dense network of `depth` blocks, on no mesh. `gain` scales its first weights to the size of the inputs."""

    width: int
    depth: int
    gain: float = 1.0

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        steps = [Step("in", INPUT, self.width, gain=self.gain)]
        for k in range(self.depth):
            steps += _block(f"{k}/in", f"{k}/out", steps[-1], 0, None)
        return *steps, Step("out", steps[-1].name, self.filters, gain=_LAST)


def _block(first: str, second: str, source: Step, level: int, stencil: Literal["within"] | None) -> list[Step]:
    """A residual block: `source + mix(rectifier(convolve(source)))`."""
    return [
        Step(first, source.name, source.width, level, stencil, rectified=True, gain=_BEFORE_RECTIFIER),
        Step(second, first, source.width, level, bias=None, onto=source.name, gain=_INTO_SUM),
    ]
