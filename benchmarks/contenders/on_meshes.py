"""Train a Transolver or a MeshGraphNet on meshes that differ, for a given time, and save its test predictions.

    python -m benchmarks.contenders.on_meshes DATA MODEL SECONDS OUT

Both are written from their papers (Wu et al., 2024; Pfaff et al., 2021), at sizes that suit minutes on a CPU. They
are treated as our surrogate is: the same channels of geometry, standardised data, the relative L2 errors as the loss,
a rate that falls to zero as the time ends, and the best weights on samples held out of the training set.
"""

import copy
import math
import sys
import time

import numpy as np
import torch
from torch import Tensor, nn

RATE, DECAY, CHECKS = 2e-3, 1e-2, 12


def perceptron(before: int, width: int, after: int) -> nn.Module:
    return nn.Sequential(nn.Linear(before, width), nn.GELU(), nn.Linear(width, after))


class SliceAttention(nn.Module):
    """Nodes are softly sorted into slices, the slices attend to each other, and each node reads its own back."""

    def __init__(self, width: int, heads: int, slices: int) -> None:
        super().__init__()
        self.heads, self.both, self.out = heads, nn.Linear(width, 2 * width), nn.Linear(width, width)
        self.sort, self.triple = nn.Linear(width // heads, slices), nn.Linear(width // heads, 3 * width // heads)
        self.temperature = nn.Parameter(torch.full((heads, 1, 1), 0.5))

    def forward(self, x: Tensor) -> Tensor:
        keys, values = self.both(x).reshape(len(x), 2, self.heads, -1).permute(1, 2, 0, 3)
        shares = (self.sort(keys) / self.temperature).softmax(-1)
        tokens = shares.mT @ values / (shares.sum(1)[..., None] + 1e-5)
        tokens = nn.functional.scaled_dot_product_attention(*self.triple(tokens).chunk(3, -1))
        return self.out((shares @ tokens).transpose(0, 1).flatten(1))


class Transolver(nn.Module):
    def __init__(self, before: int, after: int, width: int = 64, depth: int = 4) -> None:
        super().__init__()
        self.first = perceptron(before, 2 * width, width)
        self.last = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, after))
        parts = (part for _ in range(depth) for part in (SliceAttention(width, 4, 32), perceptron(width, width, width)))
        self.blocks = nn.ModuleList(nn.Sequential(nn.LayerNorm(width), part) for part in parts)

    def forward(self, x: Tensor, edges: Tensor, offsets: Tensor) -> Tensor:
        x = self.first(x)
        for block in self.blocks:
            x = x + block(x)
        return self.last(x)


class MeshGraphNet(nn.Module):
    def __init__(self, before: int, after: int, width: int = 32, depth: int = 8) -> None:
        super().__init__()

        def normed(size: int) -> nn.Module:
            return nn.Sequential(perceptron(size, width, width), nn.LayerNorm(width))

        self.nodes, self.edges, self.last = normed(before), normed(3), perceptron(width, width, after)
        self.along, self.at = (nn.ModuleList(normed(k * width) for _ in range(depth)) for k in (3, 2))

    def forward(self, x: Tensor, edges: Tensor, offsets: Tensor) -> Tensor:
        x, e = self.nodes(x), self.edges(offsets)
        for along, at in zip(self.along, self.at, strict=True):
            e = e + along(torch.cat([e, x.index_select(0, edges[0]), x.index_select(0, edges[1])], 1))
            x = x + at(torch.cat([x, torch.zeros_like(x).index_add(0, edges[1], e)], 1))
        return self.last(x)


def train(arrays: dict[str, np.ndarray], name: str, seconds: float) -> dict[str, np.ndarray]:
    start, count = time.perf_counter(), int(arrays["train"])
    torch.manual_seed(0)
    keys = "channels", "edges", "offsets", "outputs", "volumes"
    x, edges, offsets, y, volumes = ([torch.tensor(arrays[f"{key}_{k}"]) for k in range(arrays["all"])] for key in keys)
    held, kept = torch.randperm(count).tensor_split([count // 10])
    means, scales = (
        [each(torch.cat([rows[k] for k in kept]), 0) for rows in (x, y)] for each in (torch.mean, torch.std)
    )
    model = {"Transolver": Transolver, "MeshGraphNet": MeshGraphNet}[name](x[0].shape[1], y[0].shape[1])
    optimizer, widths = torch.optim.AdamW(model.parameters(), RATE, weight_decay=DECAY), arrays["widths"].tolist()

    def predict(k: int) -> Tensor:
        return model((x[k] - means[0]) / scales[0].clip(1e-2), edges[k], offsets[k]) * scales[1] + means[1]

    def error(k: int) -> Tensor:
        wrong, whole = ((volumes[k] @ each**2).split(widths) for each in (predict(k) - y[k], y[k]))
        return torch.stack([(a.sum() / b.sum()).sqrt() for a, b in zip(wrong, whole, strict=True)]).mean()

    best, chosen = math.inf, model
    for check in range(1, CHECKS + 1):
        while (spent := (time.perf_counter() - start) / seconds) < check / CHECKS:
            optimizer.param_groups[0]["lr"] = RATE * min(50 * spent, (1 + math.cos(math.pi * spent)) / 2)
            optimizer.zero_grad()
            error(int(kept[torch.randint(len(kept), ())])).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
        with torch.no_grad():
            if (checked := sum(float(error(k)) for k in held.tolist())) < best:
                best, chosen = checked, copy.deepcopy(model)
    model, fitted = chosen, time.perf_counter()
    with torch.no_grad():
        found = [predict(k).numpy() for k in range(count, len(x))]
    cost = fitted - start, len(found) / (time.perf_counter() - fitted)
    return {"predictions": np.concatenate(found), "cost": np.array(cost)}


if __name__ == "__main__":
    data, name, seconds, out = sys.argv[1:]
    np.savez(out, **train(dict(np.load(data)), name, float(seconds)))
