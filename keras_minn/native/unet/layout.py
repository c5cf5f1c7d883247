"""`MeshUNet` as a program. The steps have the names of that layer's parts, and compute the same."""

from collections.abc import Sequence

from keras_minn.native.unet.program import Program, Value, padded
from keras_minn.sparse.levels import Levels


def unet_program(
    levels: Levels, channels: int, filters: int, widths: Sequence[int], blocks: Sequence[int]
) -> tuple[Program, Value]:
    """The program and its output. Channels beyond `channels` and `filters` are padding."""
    program = Program(levels.sizes[0], padded(channels))
    widths, blocks = levels.each(widths), levels.each(blocks)

    def residuals(side: str, k: int, h: Value) -> Value:
        for j in range(blocks[k]):
            hidden = program.activate(program.mix(f"{side}{k}_{j}_conv", h, h.width, levels.within[k], gain=1.4))
            h = program.mix(f"{side}{k}_{j}_mix", hidden, h.width, onto=h, gain=0.5)
        return h

    h = program.mix("lift", program.input, widths[0])
    skips = []
    for k, width in enumerate(widths):
        if k:
            h = program.mix(f"down{k}", program.resample(h, levels.down[k - 1]), width, bias="node bias")
        h = residuals("left", k, h)
        skips.append(h)
    for k in reversed(range(len(widths))):
        h = residuals("right", k, h)
        if k:
            h = program.resample(program.mix(f"up{k}", h, widths[k - 1], gain=0.5), levels.up[k - 1], onto=skips[k - 1])
    return program, program.mix("head", h, padded(filters), gain=0.05)
