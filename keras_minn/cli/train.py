"""``keras-minn train``: a surrogate from the user's snapshots."""

import math
import time
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from fem import Dataset

from ..folder.writing import checkpoint_path, release
from ..report import write_results
from ..report.results import scored_samples
from ..surrogate.splitting import FEWEST_SAMPLES, check_trainable, split_at_random
from ._shared import reading_options, start_tensorflow, summarise

_SHORTEST_TRAINING = 2.0  # seconds; below this nothing would be learnt


def execute(args: Namespace) -> None:
    checkpoint = checkpoint_path(args.out, args.overwrite, args.resume)
    try:
        _train(args, checkpoint)
    finally:
        release(args.out)


def check_samples(data: Dataset, outputs: list[str]) -> None:
    """Raise unless `data` can be split and scored."""
    try:
        check_trainable(data, FEWEST_SAMPLES + 1)
    except ValueError as error:
        raise ValueError(f"{' '.join(outputs)}: {error}") from error


def _train(args: Namespace, checkpoint: Path) -> None:
    data = Dataset.read(args.mesh, args.inputs, args.outputs, allow_noise=args.allow_noise, **reading_options(args))
    check_samples(data, args.outputs)
    count = min(max(1, round(args.test_share * len(data))), len(data) - FEWEST_SAMPLES)
    layout, (train, test, test_rows) = data.output_layout, split_at_random(data, count, args.seed)
    del data  # the two parts are copies
    details = {
        "seed": args.seed,
        "time_budget": args.time,
        "output_shape": layout.shape if layout else None,
        "test_indices": test_rows,
    }
    if train.meshes is None:
        start_tensorflow()
    from ..surrogate.fit import train_surrogate

    begun = time.monotonic()
    closing, each_unet = _closing_seconds(train, test)
    budget = args.started + args.time - begun - closing
    if budget < _SHORTEST_TRAINING:
        needed = math.ceil(args.time - budget + _SHORTEST_TRAINING)
        message = f"--time {args.time:g} is too short: starting, training and saving take {needed} s or more"
        warnings.warn(message, stacklevel=1)
    budget = max(budget, _SHORTEST_TRAINING)
    verbose = int(not args.quiet)
    fit = train_surrogate(train, budget, args.seed, verbose, checkpoint, each_unet, args.rate, args.horizon)
    seconds = time.monotonic() - begun
    details = fit.details | details
    report = write_results(args.out, fit.model, train, test, fit.history, seconds, details, args.overwrite)
    if not args.quiet:
        summarise(report, args.out)


def _closing_seconds(train: Dataset, test: Dataset) -> tuple[float, float]:
    """About what scoring, exporting, drawing and exiting take on two cores, and what each U-net adds to that."""
    outputs = train.output_parts
    sizes = [(each.dim // each.space.components, each.steps) for each in outputs if each.space]
    drawn, nodes = sum(nodes * min(steps, 3) for nodes, steps in sizes), max((nodes for nodes, _ in sizes), default=0)
    values = np.size(train.inputs) + sum(each.values.size for each in outputs)
    passes = (len(test) + scored_samples(train)) * max(each.steps for each in outputs)
    pictures = sum(1 + 2 * (each.steps > 1) for each in outputs)
    bands = sum(0.2 + 8e-8 * each.values.size for each in test.output_parts)
    if train.meshes is not None:  # nothing is exported, but each scored sample's mesh must be prepared
        return 2 + bands + pictures + 1.5e-4 * drawn + (2e-3 + 2e-5 * nodes) * (passes + len(train) / 4), 0.0
    return 4 + bands + pictures + 1.5e-4 * drawn + 1e-7 * values, 3.8 + 1e-4 * nodes + 3e-7 * passes * nodes
