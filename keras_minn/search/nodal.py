"""What the networks that work on the nodes of a mesh have in common: their design, and a pass through one sample."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fem.memory import free_memory, gigabytes
from keras_minn.native.program import Program
from keras_minn.networks.encoder import Binding, Encoder
from keras_minn.networks.network import Network, Residual, UNet, Weights
from keras_minn.search import sizes
from keras_minn.search.candidate import Base, Design, Limits, Spec, State, Unsuitable
from keras_minn.search.descent import Descending
from keras_minn.search.encoding import constants, domain_of
from keras_minn.search.machine import Machine
from keras_minn.search.training_set import TrainingSet

if TYPE_CHECKING:
    from keras_minn.native.sparse_rows import SparseRows
    from keras_minn.native.trainer import Trainer, Worker

MANY_SAMPLES = 500  # fewer are learnt in fewer passes
_SPEED = 1e10  # forward multiply-adds a second, in training on two cores; nominal, so that a seed gives one design
_FOR_NUMBERS = {"width": 32, "depth": 2, "batch": 4}
_TRIAL_PASSES = 600  # with fewer, a trial ends before the error has begun to fall
_ENOUGH_STEPS = 20_000  # for a larger batch to pay
_FEWEST_BATCHES = 16  # in an epoch
_RATE_MARGIN = 1.1  # a design must be this much quicker than asked, as the measurement varies


@dataclass(frozen=True, eq=False)
class Kernels:
    """What the compiled passes need of one network on one mesh.

    Attributes:
        channels: from the sources to the channels that vary.
        readout: from the network's padded values to `y`.
        readout_back: its transpose, without the padding.
        mass: of a step of `y`.
    """

    program: Program
    instructions: tuple[np.ndarray, ...]
    binding: Binding
    channels: "SparseRows"
    readout: "SparseRows"
    readout_back: "SparseRows"
    mass: "SparseRows"


class Nodal(Descending):
    """A U-net on the outputs' nodes, or a dense network for plain numbers.

    The same weights run on every sample's mesh, so a worker is set to that mesh before each pass.
    """

    rate, decay, heavy = 6e-3, 0.01, True

    @classmethod
    @abstractmethod
    def encoder_for(cls, samples: TrainingSet, base: Base | None) -> Encoder:
        """What the network is shown. It may raise `Unsuitable`."""

    @classmethod
    def choose_design(cls, samples: TrainingSet, limits: Limits, machine: Machine, base: Base | None = None) -> Design:
        """The largest that can see enough samples in the time, and predicts quickly enough.

        If none is quick enough, it will be chosen only where no regression is of use. That is on rough fields, which
        need blocks on the finest level.
        """
        encoder = cls.encoder_for(samples, base)
        if taken_over := _design_of_start(samples, encoder, limits, machine):
            return taken_over
        if domain_of(samples, 0).levels is None:
            return dict(_FOR_NUMBERS)
        examples = samples.count * samples.steps / encoder.steps
        need = min(1, examples / MANY_SAMPLES) ** 0.5
        too_slow = None
        for size in sizes.range_for(samples.source.shapes).sizes:
            design = sized_design(samples, encoder, size, limits.budget, machine.threads)
            speed = passes_a_second(samples, encoder, design)
            if speed * limits.budget < need * size.passes or speed * limits.trial < _TRIAL_PASSES:
                continue
            if not limits.rate:
                return design
            untrained = cls(Spec(cls, design, 0, base), State(), samples, machine)
            model = samples.model(untrained.describe(base.member(samples, machine) if base else None))
            if machine.measure_rate(model, samples.source) >= _RATE_MARGIN * limits.rate:
                return design
            if size.blocks[0]:
                too_slow = design
        return too_slow or design

    def __init__(self, spec: Spec, state: State, samples: TrainingSet, machine: Machine) -> None:
        super().__init__(spec, state, samples, machine)
        self.encoder = self.encoder_for(samples, spec.base)
        largest = max(range(len(samples)), key=lambda row: domain_of(samples, row).nodes)
        self.program = program_of(samples, self.encoder, self.design, largest)
        self._passes = self.design.get("window", 1)
        self._threads = self._affordable_threads()
        self._in_use: dict[Worker, Kernels] = {}

    def _affordable_threads(self) -> int:
        """As many as the batch has samples for, and as there is memory for with as much to spare."""
        needed = 2 * np.float32().nbytes * self._passes * (self.program.value_count + self.program.gradient_count)
        most = self.design["batch"] if isinstance(self.program.network, UNet) else 1
        threads = min(self.machine.threads, most, free_memory() // needed)
        if threads < 1 and not self.state.is_scored:
            raise Unsuitable(f"it needs {gigabytes(needed)} of free memory")
        return max(threads, 1)

    def _new_trainer(self) -> "Trainer":
        from keras_minn.native.trainer import Trainer  # importing it compiles

        trainer = Trainer(self.program, self._threads, self.spec.seed, self._passes)
        if self.spec.weights:
            trainer.weights[:] = trainer.average[:] = self.program.pack(self.spec.weights)
        return trainer

    @property
    def _named_weights(self) -> Weights:
        return self.program.unpack(self._weights)

    @cached_property
    def _kernels_by_mesh(self) -> dict[object, Kernels]:
        """The members of an ensemble, and the trials of each, share these."""
        return self.samples.remembered((Kernels, self.encoder, self.program.network), dict)

    def _kernels(self, row: int) -> Kernels:
        mesh = self.samples.meshes[row]
        if mesh not in self._kernels_by_mesh:
            self._kernels_by_mesh[mesh] = self._new_kernels(row)
        return self._kernels_by_mesh[mesh]

    def _new_kernels(self, row: int) -> Kernels:
        from keras_minn.native.sparse_rows import SparseRows  # importing it compiles

        binding = self.samples.on(row).once(self.encoder.bind)
        program = program_of(self.samples, self.encoder, self.design, row)
        return Kernels(
            program,
            (program.table(), *program.stencils()),
            binding,
            SparseRows(binding.matrix),
            SparseRows(with_padded_columns(binding.readout, self.encoder.filters, program.output.width)),
            SparseRows(sparse.csr_array(binding.readout.T)),
            SparseRows(self.samples.norm(row).mass),
        )

    def _forward(self, worker: "Worker", weights: np.ndarray, row: int, *shown: np.ndarray) -> np.ndarray:
        """The network's values for one sample, in the columns of `y`."""
        kernels = self._kernels(row)
        if self._in_use.get(worker) is not kernels:
            self._set_to(worker, kernels)
        sources = np.concatenate([constants(self.samples, self.encoder, row), *shown])
        kernels.channels.into(sources, worker.input, kernels.binding.varying)
        return kernels.readout(worker.forward(weights).reshape(1, -1))[0]

    def _set_to(self, worker: "Worker", kernels: Kernels) -> None:
        """The padding is cleared too: on the last mesh, other values lay there."""
        binding = kernels.binding
        worker.use(kernels.program.input, kernels.program.output, kernels.instructions)
        worker.input[:, binding.varying : binding.channels] = binding.static
        worker.input[:, binding.channels :] = 0
        worker.upstream[:] = 0
        self._in_use[worker] = kernels

    def _set_gradient(self, worker: "Worker", row: int, slopes: np.ndarray) -> None:
        """Give the worker the loss's gradient by what `_forward` returned."""
        self._kernels(row).readout_back.into(slopes.ravel(), worker.upstream, self.encoder.filters)

    def _predict(self, weights: np.ndarray) -> np.ndarray:
        trainer = self.trainer
        predictions = self.samples.new_predictions()

        def predict(member: int) -> None:
            with np.errstate(all="ignore"):
                for k in range(member, len(predictions), trainer.team.size):
                    y = self._predict_one(self.samples.count + k, trainer.workers[member], weights)
                    predictions[k, : len(y)] = y

        trainer.team.run(predict)
        return predictions

    @abstractmethod
    def _predict_one(self, row: int, worker: "Worker", weights: np.ndarray) -> np.ndarray:
        """The prediction of a row of `y`."""


def _design_of_start(samples: TrainingSet, encoder: Encoder, limits: Limits, machine: Machine) -> Design | None:
    """The design of the first earlier network that fits these channels and levels. `start` is its place."""
    binding = samples.on(0).once(encoder.bind)
    for place, (network, weights) in enumerate(limits.start):
        if not isinstance(network, UNet) or binding.levels is None:
            continue
        same_ends = (network.channels, network.filters) == (binding.channels, encoder.filters)
        if not same_ends or len(network.widths) != len(binding.levels.sizes):
            continue
        if network.shapes(binding.levels) == {name: array.shape for name, array in weights.items()}:
            size = sizes.Size(network.widths, network.blocks)
            design = sized_design(samples, encoder, size, limits.budget, machine.threads)
            return {**design, "lift_bias": network.lift_bias, "start": place}
    return None


def with_padded_columns(matrix: sparse.csr_array, count: int, padded: int) -> sparse.csr_array:
    """The same product for a vector in which each node's `count` values are padded to a wider row."""
    nodes, own = np.divmod(matrix.indices, count)
    shape = matrix.shape[0], matrix.shape[1] // count * padded
    return sparse.csr_array((matrix.data, nodes * padded + own, matrix.indptr), shape)


def sized_design(samples: TrainingSet, encoder: Encoder, size: sizes.Size, seconds: float, threads: int) -> Design:
    """A design of this size, with the batch that suits so many seconds of training."""
    levels = domain_of(samples, 0).levels
    assert levels
    *finer, coarsest = levels.each(size.blocks)
    design = {"widths": levels.each(size.widths), "blocks": (*finer, max(1, coarsest))}
    passes = seconds * passes_a_second(samples, encoder, design)
    allowed = sizes.range_for(samples.source.shapes)
    wanted = min(passes / _ENOUGH_STEPS, samples.count / _FEWEST_BATCHES)
    wanted = min(max(wanted, allowed.smallest_batch), allowed.largest_batch)
    return {**design, "batch": threads * max(1, round(wanted / threads))}


def passes_a_second(samples: TrainingSet, encoder: Encoder, design: Design) -> float:
    return _SPEED / program_of(samples, encoder, design).products


def program_of(samples: TrainingSet, encoder: Encoder, design: Design, row: int = 0) -> Program:
    """The program that trains a design on the mesh of this row."""
    binding = samples.on(row).once(encoder.bind)
    network: Network
    if binding.levels is None:
        network = Residual(binding.channels, encoder.filters, design["width"], design["depth"])
    else:
        widths = tuple(design["widths"])
        blocks = tuple(design["blocks"])
        network = UNet(binding.channels, encoder.filters, widths, blocks, design.get("lift_bias", "channel"))
    return Program(network, binding.levels, True, recurrent=encoder.shown.recurrent)
