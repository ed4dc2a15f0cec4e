"""The guard: a penalty on forces that stray from the reference's, on probes outside the data.

With u an atom's `excess` over what the reference allows, the penalty is G = weight · Σ log(1 + u²). The
logarithm keeps a probe that lies in a deep hole from throwing the fit off. What is minimised is
(loss + prior) · (1 + G). So G is the share of the loss that closing the holes is worth, whatever the amount of
data, its noise or its weights.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from tnmlip.adapter import Potential, Prediction
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.errors import InputError
from tnmlip.lowrank.algebra import solve_semidefinite
from tnmlip.model.shard import Rows
from tnmlip.model.sums import Quadratic, ShardSums, shard_indices
from tnmlip.optimize import Space
from tnmlip.optimize.space import Points
from tnmlip.stability.probes import Probe, excess
from tnmlip.training.objective.loss import GradientProblem, LeastSquaresProblem

_FAR = 1e4  # times the least loss: from there, solve for the data alone first


class ProbeShard:
    """A few probes, prepared for one potential, and their Σ log(1 + u²)."""

    def __init__(self, potential: Potential, probes: Sequence[Probe]) -> None:
        self._potential, self._batch = potential, potential.prepare([probe.frame for probe in probes])
        self._labels = np.vstack([probe.forces for probe in probes])
        self.atom_count = len(self._labels)
        self._tolerances = np.concatenate([np.full(len(probe.frame), probe.tolerance) for probe in probes])

    def loss(self, arrays: Arrays) -> float:
        return self._terms(self._potential.predict(arrays, self._batch))[0]

    @np.errstate(over="ignore", invalid="ignore")
    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Array]:
        """The penalty, and half its gradient."""
        prediction, pull_back = self._potential.linearize(arrays, self._batch)
        value, roots, residuals = self._terms(prediction)
        cotangents = Prediction(
            np.zeros_like(prediction.energies), roots * residuals, np.zeros_like(prediction.virials)
        )
        return value, self._potential.flatten(pull_back(cotangents))

    @np.errstate(over="ignore", invalid="ignore")
    def rows(self, arrays: Arrays, names: Collection[str]) -> Rows:
        """Of a quadratic that lies above the penalty.

        It has curvature even for forces that are now allowed, since a step would soon take them out of bounds.
        """
        prediction, jacobian = self._potential.jacobian(arrays, self._batch, names, virials=False)
        value, roots, residuals = self._terms(prediction)
        columns: Indices = jacobian.columns
        rows = (jacobian.forces * roots[:, :, None]).reshape(residuals.size, len(columns))
        return Rows(value, columns, rows, residuals.ravel())

    @np.errstate(over="ignore", invalid="ignore")
    def _terms(self, prediction: Prediction) -> tuple[float, Array, Array]:
        """The penalty, then the roots of the weights and the weighted residuals of its least-squares form."""
        misses = excess(prediction.forces, self._labels, self._tolerances)
        squares = np.einsum("ij,ij->i", misses, misses)[:, None]
        damping = 1 / np.sqrt(1 + squares)
        return float(np.log1p(squares).sum()), damping / self._tolerances[:, None], damping * misses


@dataclass(frozen=True)
class Guard:
    """Probes, and the weight of each of their atoms."""

    sums: ShardSums
    weight: float

    def with_probes(self, probes: Sequence[Probe], factor: float = 1.0) -> Self:
        """With these too, and the weight times `factor`. Probes that the potential refuses are left out."""
        potential, shards = self.sums.potential, list(self.sums.shards)
        for indices in shard_indices([probe.frame for probe in probes]):
            try:
                shards.append(ProbeShard(potential, [probes[index] for index in indices]))
            except InputError:
                for index in indices:
                    with suppress(InputError):
                        shards.append(ProbeShard(potential, [probes[index]]))
        return type(self)(ShardSums(potential, shards, self.sums.threads), factor * self.weight)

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
        (loss, gradient), (value, slope) = (
            self.problem.loss_and_gradient(arrays),
            self.guard.sums.loss_and_gradient(arrays),
        )
        factor = 1 + weight * value
        return loss * factor, potential.unflatten(
            factor * potential.flatten(gradient) + loss * weight * slope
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
        return self._product(
            self.problem.normal_equations(arrays, names), self.guard.sums.normal_equations(arrays, names)
        )

    def gauss_newton(self, space: Space, points: Points) -> Quadratic:
        return self._product(
            self.problem.gauss_newton(space, points), self.guard.sums.gauss_newton(space, points)
        )

    @np.errstate(over="ignore", invalid="ignore")
    def solve_linear(self, arrays: Arrays) -> tuple[Arrays, float]:
        """One Newton step, since the penalty is not quadratic. The next iteration makes up for what it leaves."""
        potential = self.problem.potential
        own = self.problem.normal_equations(arrays, self.linear)
        least = own.loss - float(own.gradient @ solve_semidefinite(own.matrix, own.gradient)) / 2
        if not own.loss <= _FAR * least:
            arrays, loss = self.problem.solve_linear(arrays)
            return arrays, loss * self.guard.factor(arrays)
        _, gradient, matrix = self._product(
            own._replace(loss=least), self.guard.sums.normal_equations(arrays, self.linear)
        )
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
