"""Train the neuraloperator package's FNO on square grids for a given time, and save its test predictions and its cost.

    python -m benchmarks.contenders.neuraloperator_fno DATA SECONDS OUT

It is treated as our surrogate is: standardised data, the relative L2 error as the loss, a rate that falls to zero
as the time ends, and the best weights on samples held out of the training set.
"""

import copy
import math
import sys
import time

import numpy as np
import torch
from neuralop.models import FNO

MODES, CHANNELS, BATCH, RATE, DECAY = 8, 32, 16, 8e-3, 1e-2


def train(x: np.ndarray, y: np.ndarray, queries: np.ndarray, seconds: float) -> dict[str, np.ndarray]:
    start = time.perf_counter()
    torch.manual_seed(0)
    side = math.isqrt(x[0].size)
    x, y, queries = (torch.tensor(a, dtype=torch.float32).reshape(-1, 1, side, side) for a in (x, y, queries))
    held, kept = torch.randperm(len(x)).tensor_split([len(x) // 10])
    x_mean, x_scale, y_mean, y_scale = x[kept].mean(), x[kept].std(), y[kept].mean(), y[kept].std()
    model = FNO(n_modes=(MODES, MODES), in_channels=1, out_channels=1, hidden_channels=CHANNELS)
    optimizer = torch.optim.AdamW(model.parameters(), RATE, weight_decay=DECAY)

    def predict(inputs: torch.Tensor) -> torch.Tensor:
        return model((inputs - x_mean) / x_scale) * y_scale + y_mean

    def error(rows: torch.Tensor) -> torch.Tensor:
        return ((predict(x[rows]) - y[rows]).flatten(1).norm(dim=1) / y[rows].flatten(1).norm(dim=1)).mean()

    best, chosen = math.inf, model
    while time.perf_counter() - start < seconds:
        for rows in kept[torch.randperm(len(kept))].split(BATCH):
            if (spent := (time.perf_counter() - start) / seconds) >= 1:
                break
            optimizer.param_groups[0]["lr"] = RATE * (1 + math.cos(math.pi * spent)) / 2
            optimizer.zero_grad()
            error(rows).backward()
            optimizer.step()
        with torch.no_grad():
            if (checked := float(error(held))) < best:
                best, chosen = checked, copy.deepcopy(model)
    print(f"FNO: validation error {best:.2%}", file=sys.stderr)
    model = chosen
    with torch.no_grad():
        fitted = time.perf_counter()
        predict(x[:256])
        cost = fitted - start, len(x[:256]) / (time.perf_counter() - fitted)
        return {"FNO": predict(queries).flatten(1).numpy(), "FNO cost": np.array(cost)}


if __name__ == "__main__":
    data, seconds, out = sys.argv[1:]
    with np.load(data) as arrays:
        np.savez(out, **train(arrays["x_train"], arrays["y_train"], arrays["x_test"], float(seconds)))
