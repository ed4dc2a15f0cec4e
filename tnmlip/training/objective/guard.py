"""The guard: a penalty on straying from the reference, on probes outside the data.

With u the `excess` of an atom's force over what the reference allows, or the shortfall of a squeezed cell's energy
or pressure, the penalty is G = weight · Σ log(1 + u²). The logarithm keeps a probe that lies in a deep hole from
throwing the fit off. What is minimised is (loss + prior) · (1 + G). So G is the share of the loss that closing the
holes is worth, whatever the amount of data, its noise or its weights.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tnmlip.adapter import Potential, Prediction
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.lowrank.algebra import solve_semidefinite
from tnmlip.model.shard import MULTIPLICITY, Rows
from tnmlip.model.sums import Quadratic, ShardSums, shard_indices
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points
from tnmlip.stability.cells import accepted
from tnmlip.stability.probes import Probe, excess
from tnmlip.training.objective.loss import GradientProblem, LeastSquaresProblem

_FAR = 1e4  # times the least loss: from there, solve for the data alone first
_WORK = np.where(MULTIPLICITY == 1, 1 / 3, 0.0)  # turns a virial into pressure × volume


class ProbeShard:
    """A few probes, prepared for one potential, and their Σ log(1 + u²).

    Its residuals are the force components, then each probe's energy, then its pressure × volume.
    """

    def __init__(self, potential: Potential, probes: Sequence[Probe], rough: bool) -> None:
        self._is_rough = rough
        self._potential, self._batch = potential, potential.prepare([probe.frame for probe in probes])
        self._labels = np.vstack([probe.forces for probe in probes])
        sizes = [len(probe.frame) for probe in probes]
        self.atom_count = len(self._labels)
        self._tolerances = np.repeat([probe.tolerance for probe in probes], sizes)
        self._least = np.transpose([probe.least for probe in probes]) * sizes
        self._leeways = np.transpose([probe.leeway for probe in probes]) * sizes
        self._worths = np.tile([probe.worth for probe in probes], 2)
        self._is_squeezed = bool(np.isfinite(self._leeways).any())

    def loss(self, arrays: Arrays) -> float:
        return self._terms(self._potential.predict(arrays, self._batch))[0]

    @np.errstate(over="ignore", invalid="ignore")
    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]:
        """The penalty, and half its gradient."""
        prediction, pull_back = self._potential.linearize(arrays, self._batch)
        value, roots, residuals = self._terms(prediction)
        forces, cells = np.split(roots * residuals, [self._labels.size])
        energies, works = cells.reshape(2, -1)
        cotangents = Prediction(energies, forces.reshape(-1, 3), np.outer(works, _WORK))
        return value, self._potential.flatten(pull_back(cotangents))

    @np.errstate(over="ignore", invalid="ignore")
    def rows(self, arrays: Arrays, names: Collection[str]) -> Rows:
        """Of a quadratic like the penalty.

        It has some curvature even for what is now allowed, since a step would soon take that out of bounds.
        """
        roots = self._terms(self._potential.predict(arrays, self._batch))[1]
        found = self._potential._steering(arrays, self._batch, names, self._is_squeezed, self._is_rough)
        cells = [] if found.virials is None else [found.energies, _WORK @ found.virials]
        return Rows.of(found.columns, [found.forces, *cells], roots)

    @np.errstate(over="ignore", invalid="ignore")
    def _terms(self, prediction: Prediction) -> tuple[float, Array, Array]:
        """The penalty, then the roots of the weights and the weighted residuals of its least-squares form."""
        misses = excess(prediction.forces, self._labels, self._tolerances)
        squares = np.einsum("ij,ij->i", misses, misses)
        cells = np.array([prediction.energies, prediction.virials @ _WORK])
        spare = ((cells - self._least) / self._leeways).ravel()
        shortfalls = np.minimum(spare, 0.0)
        damping = np.sqrt(np.r_[np.repeat(1 / (1 + squares), 3), self._worths / (1 + spare**2)])
        roots = damping / np.r_[np.repeat(self._tolerances, 3), self._leeways.ravel()]
        roots[np.r_[np.repeat(squares, 3), shortfalls] == 0] /= 5  # what is allowed now only brakes a step
        value = np.log1p(squares).sum() + self._worths @ np.log1p(shortfalls**2)
        return float(value), roots, damping * np.r_[misses.ravel(), shortfalls]


@dataclass(frozen=True)
class Guard:
    """Probes, and the weight of each of their atoms. `rough` is as for `Shard`."""

    sums: ShardSums
    weight: float
    rough: bool = False

    def with_probes(self, probes: Sequence[Probe], factor: float = 1.0) -> Self:
        """With these too, and the weight times `factor`. Probes that the potential refuses are left out."""
        potential, shards = self.sums.potential, list(self.sums.shards)

        def prepare(indices: list[int]) -> ProbeShard:
            return ProbeShard(potential, [probes[index] for index in indices], self.rough)

        for indices in shard_indices([probe.frame for probe in probes]):
            shards += [shard for _, shard in accepted(prepare, indices)]
        return type(self)(ShardSums(potential, shards, self.sums.threads), factor * self.weight, self.rough)

    def factor(self, arrays: Arrays) -> float:
        """1 + G."""
        return 1 + self.weight * self.sums.loss(arrays)


class GuardedProblem:
    """A problem times 1 + G."""

    def __init__(self, problem: GradientProblem, guard: Guard) -> None:
        self.problem, self.guard = problem, guard

    def loss(self, arrays: Arrays) -> float:
        return self.problem.loss(arrays) * self.guard.factor(arrays)

    @np.errstate(over="ignore", invalid="ignore")
    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Arrays]:
        potential, weight = self.problem.potential, self.guard.weight
        loss, gradient = self.problem.loss_and_gradient(arrays)
        value, slope = self.guard.sums.loss_and_gradient(arrays)
        factor = 1 + weight * value
        return loss * factor, potential.unflatten(
            factor * potential.flatten(gradient) + loss * weight * slope * self.problem.is_free
        )


class GuardedLeastSquares(GuardedProblem):
    """The same with normal equations."""

    problem: LeastSquaresProblem

    @property
    def linear(self) -> tuple[str, ...]:
        return self.problem.linear

    def damping_groups(self, space: Space, points: Points) -> Indices | None:
        return self.problem.damping_groups(space, points)

    def normal_equations(self, arrays: Arrays, names: Collection[str]) -> Quadratic:
        return self._product(self.problem.normal_equations(arrays, names), self._penalty(arrays, names))

    def gauss_newton(self, space: Space, points: Points) -> Quadratic:
        penalty = self.problem.held_in(space, points, self.guard.sums.gauss_newton(space, points))
        return self._product(self.problem.gauss_newton(space, points), penalty)

    def _penalty(self, arrays: Arrays, names: Collection[str]) -> Quadratic:
        return self.problem.held_among(names, self.guard.sums.normal_equations(arrays, names))

    @np.errstate(over="ignore", invalid="ignore")
    def solve_linear(self, arrays: Arrays) -> tuple[Arrays, float]:
        """One Newton step, since the penalty is not quadratic. The next iteration makes up for what it leaves."""
        potential = self.problem.potential
        own = self.problem.normal_equations(arrays, self.linear)
        least = own.loss - float(own.gradient @ solve_semidefinite(own.matrix, own.gradient)) / 2
        if not own.loss <= _FAR * least:
            arrays, loss = self.problem.solve_linear(arrays)
            return arrays, loss * self.guard.factor(arrays)
        _, gradient, matrix = self._product(own._replace(loss=least), self._penalty(arrays, self.linear))
        vector = potential.flatten(arrays)
        vector[potential.mask(self.linear)] -= solve_semidefinite(matrix, gradient)
        arrays = potential.unflatten(vector)
        return arrays, self.loss(arrays)

    @np.errstate(over="ignore", invalid="ignore")
    def _product(self, own: Quadratic, penalty: Quadratic) -> Quadratic:
        """It overwrites both matrices."""
        factor, share = 1 + self.guard.weight * penalty.loss, self.guard.weight * own.loss
        matrix = np.multiply(own.matrix, factor, out=own.matrix)
        matrix += np.multiply(penalty.matrix, share, out=penalty.matrix)
        return Quadratic(own.loss * factor, own.gradient * factor + share * penalty.gradient, matrix)
