"""`MeshUNet` as a program. The steps have the names of that layer's parts, and compute the same."""

from collections.abc import Sequence

from keras_minn.native.unet.program import Program, Value, padded
from keras_minn.sparse.levels import Levels


def unet_program(levels: Levels, channels: int, widths: Sequence[int], filters: int) -> tuple[Program, Value]:
    """The program and its output. Channels beyond `channels` and `filters` are padding."""
    program = Program(levels.sizes[0], padded(channels))

    def block(name: str, h: Value, level: int) -> Value:
        hidden = program.activate(program.mix(f"{name}_conv", h, h.width, levels.within[level], gain=1.4))
        return program.mix(f"{name}_mix", hidden, h.width, onto=h, gain=0.5)

    h = program.mix("lift", program.input, widths[0])
    skips = []
    for k, width in enumerate(widths):
        if k:
            h = program.mix(f"down{k}", program.resample(h, levels.down[k - 1]), width, bias="node bias")
        h = block(f"left{k}", h, k)
        skips.append(h)
    for k in reversed(range(len(widths))):
        h = block(f"right{k}", h, k)
        if k:
            h = program.resample(program.mix(f"up{k}", h, widths[k - 1], gain=0.5), levels.up[k - 1], onto=skips[k - 1])
    return program, program.mix("head", h, padded(filters), gain=0.05)
