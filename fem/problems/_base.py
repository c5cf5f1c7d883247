"""The base class of all problems."""

import os

from fem.dataset import Dataset
from fem.problems._sampler import Sampler


class Problem(Sampler):
    """A map from random inputs to finite element functions.

    >>> class Square(fem.problems.Problem):
    ...     def draw(self, rng): return rng.normal(size=self.input_space.dim)
    ...     def solve(self, input): return input**2
    >>> Square(fem.Mesh.grid(5, 5)).dataset(4)
    <Dataset: 4 samples, 25 dofs -> 25 dofs>

    A subclass gives `draw(rng)`, one random input, and `solve(input)`, its output; or `sample(n, seed)`
    in place of `draw`. Inputs and outputs are P1 functions on `mesh` unless it sets `input_space` (to
    `None` for plain parameters) or `output_space`. Keep settings in attributes, and factorisations in a
    `functools.cached_property`: each worker then builds its own, and a changed setting discards it.

    `sample(n, seed)` with a larger `n` begins with the same rows. `solve` should raise if it fails, as ours do with a
    `RuntimeError`. An output with NaN raises too, and never enters a dataset.

    Args:
        mesh: the domain; `default_mesh()` if omitted.
    """

    def dataset(
        self,
        n: int,
        seed: int = 0,
        *,
        jobs: int | None = None,
        progress: bool = True,
        cache: str | os.PathLike[str] | None = None,
        scheduler: str | None = None,
    ) -> Dataset:
        """The inputs `sample(n, seed)` with their solutions, the same whatever the number of workers.

        The cache's key covers the class, its attributes, the code and the globals that it reads, the mesh, the seed,
        and the first sample, which each run solves afresh. A block of samples appears only once it is whole, and a
        damaged one is solved again. If the cache's disk is full, the run warns and finishes in memory.

        On a cluster, inputs are drawn and the cache is written here. A worker solves one block at a time, so give it
        one thread. The samples equal the local ones bit for bit if the workers have the same libraries and kind of
        processor. A problem that they cannot import is solved here, with a warning. It is an error if the scheduler is
        lost, if one block keeps killing workers, or if there is no worker within Dask's connection timeout (30 s by
        default).

        Args:
            jobs: the number of processes; -1 for one a core. By default, one a core if the work is long.
            progress: whether to show a bar on standard error once the work has taken a second.
            cache: a folder that keeps finished samples, so that a repeated or interrupted run does only
                what is missing. Problems, and runs at the same time, may share one.
            scheduler: the address of a Dask scheduler, whose workers then solve the samples in place of `jobs`.
        """
        from fem.problems._generate import generate  # joblib is slow to import

        inputs, outputs = generate(self, n, seed, jobs, progress, cache, scheduler)
        return Dataset(inputs, outputs, input_space=self.input_space, output_space=self.output_space)


def require_flat(problem: Problem, dim: int) -> None:
    """Refuse a mesh that does not fill a region of `dim`-dimensional space."""
    found = problem.mesh.dim, problem.mesh.points.shape[1]
    if found != (dim, dim):
        name = type(problem).__name__
        raise ValueError(
            f"{name} needs a {dim}D mesh with {dim} coordinates a point, such as {name}.default_mesh(h), "
            f"but received a {found[0]}D mesh with {found[1]}."
        )
