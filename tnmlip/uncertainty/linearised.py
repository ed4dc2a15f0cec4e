"""A fitted model, linearised in its parameters, so that one solve tells what other data would have made of it."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.data import Dataset
from tnmlip.lowrank.algebra import solve_semidefinite
from tnmlip.model.committee import members_of, spreads
from tnmlip.model.factors import Factors
from tnmlip.model.shard import Shard
from tnmlip.model.sums import LARGEST_MATRIX, LocalSums, Quadratic, Sums, add_up
from tnmlip.optimize import Space
from tnmlip.terms import CHARGES, Term
from tnmlip.threads import map_in_order

MEMBERS = 8
_RIDGE = 1e-6  # of the diagonal; it holds what no prior does


class HeldOut(NamedTuple):
    """One frame's misses, and the spreads of a committee without its fold's residuals. A miss is NaN without a label.

    If the model was fitted to it, H still holds its share. That shrinks the spreads as the fit has shrunk the misses,
    so their ratio holds for new frames.

    Attributes:
        force_misses: Their lengths, for each atom.
    """

    energy_miss: float
    energy_spread: float
    force_misses: Array
    force_spreads: Array


class EnergyRows(NamedTuple):
    """For each frame: the root of its energy's weight, and its weighted residual at the linear model's minimum.

    A fit stops short of that, and what it left would pass for the label's fault where a frame has much leverage.

    `left @ right.T` is the hat matrix, which says how far each weighted prediction follows each weighted label.
    """

    roots: Array
    residuals: Array
    left: Array
    right: Array

    @property
    def freedoms(self) -> Array:
        """A residual is that share of what it would be if the fit had not seen that energy."""
        return np.maximum(1 - np.einsum("ij,ij->i", self.left, self.right), 1e-3)


def varied_blocks(potential: Potential, affords_all: bool) -> tuple[str, ...]:
    """All, or else the linear ones, or else none."""
    blocks = {name: each.size for name, each in potential.blocks.items() if affords_all or each.linear}
    is_possible = potential.provides("jacobian") and (affords_all or sum(blocks.values()) <= LARGEST_MATRIX)
    return tuple(blocks) if is_possible else ()


class Linearised:
    """With H the Gauss-Newton matrix, J and r the weighted rows and residuals, and ξ standard normal, a member's
    change is H⁻¹ Jᵀ (ξ ∘ r).

    Args:
        folds: A number for each frame. Those of −1 are never held out.
        sums: Prepares frames.
        blocks: Those that vary. Unless that is all, they must be dense.
        fitted: How many frames the model was fitted to for each of these, or 0 if it has seen none of them.

    Attributes:
        gradient, matrix: The gradient, and H. A fit adds its prior and its anchors before anything is asked.
    """

    def __init__(
        self,
        potential: Potential,
        factors: Factors,
        data: Dataset,
        folds: Indices,
        sums: Callable[[Dataset], LocalSums],
        blocks: Collection[str],
        fitted: float,
    ) -> None:
        self.potential, self.factors, self.data, self.is_fitted = potential, factors, data, fitted > 0
        formats = {name: factors.formats[name].storage for name in blocks}
        self.space = Space({name: potential.blocks[name].shape for name in blocks}, formats)
        self._frames = {number: np.flatnonzero(folds == number) for number in np.unique(folds).tolist()}
        self._sums = {number: sums(data[indices]) for number, indices in self._frames.items()}
        self._models = {number: self.quadratic(each) for number, each in self._sums.items()}
        _, self.gradient, self.matrix = add_up(self._models.values())
        self.gradient *= max(fitted, 1.0)
        self.matrix *= max(fitted, 1.0)
        self.matrix[np.diag_indices_from(self.matrix)] *= 1 + _RIDGE
        if held := self.space.slices(factors.points).get(
            CHARGES
        ):  # LAMMPS has one set of charges for all members
            self.matrix[held, held] += 1e12 * self.matrix.diagonal().max() * np.eye(held.stop - held.start)

    def add(self, term: Quadratic, weight: float = 1.0) -> None:
        self.gradient += weight * term.gradient
        self.matrix += weight * term.matrix

    def quadratic(self, sums: Sums) -> Quadratic:
        """In the coordinates that vary."""
        if len(self.space.shapes) == len(self.potential.blocks):
            return sums.gauss_newton(self.space, self.factors.points)
        return sums.normal_equations(self.factors.arrays, self.space.shapes)

    @cached_property
    def changes(self) -> dict[str, Array]:
        """Those of a committee on all the frames."""
        return self._by_block(solve_semidefinite(self.matrix, np.sum([*self._noise.values()], axis=0).T).T)

    @cached_property
    def held_out(self) -> dict[int, HeldOut]:
        """By the frame's index."""
        found: dict[int, HeldOut] = {}
        for number in self._sums.keys() - {-1}:
            noise = sum(
                (each for other, each in self._noise.items() if other != number), 0 * self._noise[number]
            )
            unseen = 0.0 if self.is_fitted else self._models[number].matrix
            steps = solve_semidefinite(self.matrix - unseen, noise.T).T
            judge = partial(self._judged, members_of(self.factors, self._by_block(steps)))
            sums = self._sums[number]
            for indices, frames in zip(
                sums.indices, map_in_order(judge, sums.full_shards, sums.threads), strict=True
            ):
                found |= dict(zip(self._frames[number][indices].tolist(), frames, strict=True))
        return dict(sorted(found.items()))

    @cached_property
    def energy_rows(self) -> EnergyRows:
        arrays, count = self.factors.arrays, len(self.data)
        roots, residuals, rows = np.zeros(count), np.zeros(count), np.zeros((count, len(self.matrix)))
        for indices, shard in self._shards():
            if self.potential.provides("site_gradients"):
                columns, sites = self.potential.site_gradients(arrays, shard.batch)
                slopes = np.add.reduceat(sites, np.cumsum(shard.sizes) - shard.sizes)
            else:
                columns, slopes, *_ = self.potential.jacobian(arrays, shard.batch, arrays, virials=False)[1]
            dense = np.zeros((len(slopes), self.potential.parameter_count))
            dense[:, columns], roots[indices] = slopes, np.sqrt(shard.split(shard.weights).energies)
            residuals[indices], rows[indices] = (
                shard.split(shard.residuals(arrays)).energies,
                self._pulled(dense),
            )
        rows *= roots[:, None]
        solved = solve_semidefinite(self.matrix, rows.T).T
        return EnergyRows(roots, roots * residuals - solved @ self.gradient, rows, 2 * solved)

    def gain_from(self, term: Term) -> float:
        """The share of the force error that some positive multiple of that fixed term would remove."""
        arrays, pulls, sums = self.factors.arrays, np.zeros(self.potential.parameter_count), np.zeros(3)
        for _, shard in self._shards():
            column = np.concatenate(term.prepare(shard.frames)[:3], axis=None)
            residuals = shard.residuals(arrays)
            weighted = shard.weights * column
            pulls += self.potential.flatten(
                self.potential.pull_back(arrays, shard.batch, shard.split(2 * weighted))
            )
            sums += 2 * weighted @ residuals, 2 * weighted @ column, shard.weights @ residuals**2
        solved = solve_semidefinite(self.matrix, pulled := self._pulled(pulls))
        slope, curvature = sums[:2] - (solved @ self.gradient, solved @ pulled)
        fall = slope**2 / (2 * curvature) if slope < 0 < curvature else 0.0
        return 1 - float(np.sqrt(max(1 - fall / (sums[2] or 1.0), 0.0)))

    @cached_property
    def _noise(self) -> dict[int, Array]:
        """Each fold's 2 Jᵀ (ξ ∘ r), with a row for each member."""

        def drawn(place: tuple[Indices, Shard]) -> Array:
            indices, shard = place
            rng = np.random.default_rng(indices[0])
            pulls = shard.weights * shard.residuals(self.factors.arrays)
            pull_back = self.potential.linearize(self.factors.arrays, shard.batch)[1]
            draws = rng.normal(size=(MEMBERS, len(pulls))) * pulls
            return np.array([self.potential.flatten(pull_back(shard.split(2 * each))) for each in draws])

        return {
            number: self._pulled(
                np.asarray(sum(map_in_order(drawn, list(self._shards([number])), sums.threads)))
            )
            for number, sums in self._sums.items()
        }

    def _judged(self, members: Sequence[Arrays], shard: Shard) -> list[HeldOut]:
        own, *others = (self.potential.predict(each, shard.batch) for each in (self.factors.arrays, *members))
        misses = shard.split(np.where(shard.weights > 0, shard.residuals(self.factors.arrays), np.nan))
        energies, forces = spreads(own, others)
        lengths = np.linalg.norm(misses.forces, axis=1)
        by_atom = (np.split(each, np.cumsum(shard.sizes[:-1])) for each in (lengths, forces))
        return [HeldOut(*each) for each in zip(misses.energies, energies, *by_atom, strict=True)]

    def _shards(self, numbers: Collection[int] = ()) -> Iterator[tuple[Indices, Shard]]:
        for number in numbers or self._sums:
            for indices, shard in zip(
                self._sums[number].indices, self._sums[number].full_shards, strict=True
            ):
                yield self._frames[number][indices], shard

    def _pulled(self, gradients: Array) -> Array:
        return self.space.pull_back(self.factors.points, self.potential.unflatten(gradients))

    def _by_block(self, steps: Array) -> dict[str, Array]:
        return {name: steps[:, part] for name, part in self.space.slices(self.factors.points).items()}
