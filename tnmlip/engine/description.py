"""What an adapter tells the engine: a polynomial in densities, and where its parameters are.

For a centre i with neighbours j at distance r and in direction u,

    f_μ(r)  = Σ_n θ[coefficients[z_i, z_j, μ, n]] · Q_n(r)
    ρ_k     = Σ_j f_μ(r) · Y_a(u)            with (μ, a) = densities[k]
    E_i     = embedding(polynomial[z_i](ρ, θ)) + θ[offsets[z_i]]

θ is one flat vector of all parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tnmlip.arrays import Array, Indices
from tnmlip.engine.codegen.lanes import Real
from tnmlip.engine.polynomial import Polynomial
from tnmlip.engine.schedule import Schedule

RadialFormula = Callable[[Real, Any], Sequence[Real]]
AngularFormula = Callable[[Real, Real, Real], Sequence[Real]]
EmbeddingFormula = Callable[[Sequence[Real], Any], Real]


class RadialBasis(NamedTuple):
    """The functions Q_n(r). The engine zeroes them from its cutoff on.

    Attributes:
        formula: `formula(r, constants)` returns them, using arithmetic and the functions of `tnmlip.engine`.
            Equal formulas share compiled code, so keep fitted or measured numbers in `constants`.
        constants: Shape (rows, any).
        rows: The row of `constants` for each (centre, neighbour) species; None for row 0 throughout.
    """

    formula: RadialFormula
    constants: Array
    rows: Indices | None = None


class Embedding(NamedTuple):
    """`formula(outputs, constants[z_i])` turns the polynomial's outputs into the site energy."""

    formula: EmbeddingFormula
    constants: Array


class Form(NamedTuple):
    """The part of a description that is compiled into the kernels."""

    basis: RadialFormula
    basis_size: int
    function_count: int
    angular: AngularFormula
    densities: tuple[tuple[int, int], ...]
    embedding: EmbeddingFormula | None
    output_count: int
    has_nearest: bool
    has_neurons: bool
    supports: tuple[tuple[int, ...], ...]
    """For each fitted function, the basis functions that some pair has a coefficient for."""

    @property
    def radials(self) -> list[int]:
        """The radial functions that some density uses."""
        return sorted({radial for radial, _ in self.densities})

    @property
    def fitted_angulars(self) -> list[int]:
        """The angular functions that multiply a fitted radial function."""
        return sorted({angular for radial, angular in self.densities if radial < self.function_count})


@dataclass(frozen=True, eq=False)
class Description:
    """A potential in the engine's terms.

    Attributes:
        cutoff: In Å.
        coefficients: Index into θ of each radial coefficient, shape (species, species, functions, basis).
            Indices may repeat, and −1 stands for a zero.
        angular: `angular(x, y, z)` returns the functions Y_a of a unit vector.
        densities: (μ, a) for each density. μ = functions + n means the bare basis function Q_n.
        polynomials: One for each centre species; pass one object several times where they are alike.
        offsets: Index into θ of each species' constant energy.
        by_neighbour: Keep a set of densities for each neighbour species, as ACE does. The polynomials then
            see density k of species z as number z · len(densities) + k.
        embedding: None when the polynomial's single output is the site energy.
        nearest: If given, the last basis function counts only for the one neighbour whose distance less
            `nearest[z_i, z_j]` is least. It must not be part of a fitted function.
        far: A distance, and how many of the first densities are not zero beyond it. Simulations then skip the others.
    """

    cutoff: float
    basis: RadialBasis
    coefficients: Indices
    angular: AngularFormula
    densities: Sequence[tuple[int, int]]
    polynomials: Sequence[Polynomial]
    offsets: Indices
    by_neighbour: bool = False
    embedding: Embedding | None = None
    nearest: Array | None = None
    far: tuple[float, int] | None = None

    @property
    def species_count(self) -> int:
        return len(self.polynomials)

    @property
    def density_count(self) -> int:
        """How many densities the polynomials see."""
        return len(self.densities) * (self.species_count if self.by_neighbour else 1)

    @cached_property
    def schedules(self) -> list[Schedule]:
        """One for each species. Those whose polynomials differ only in their parameters share their tables."""
        schedules, firsts = {}, dict[object, Schedule]()
        for each in dict.fromkeys(self.polynomials):
            if (
                shape := (*map(tuple, (each.terms, each.weights, each.outputs, each.neurons)),)
            ) not in firsts:
                firsts[shape] = Schedule(each, embedded=self.embedding is not None)
            schedules[each] = firsts[shape].reading(each)
        return [schedules[polynomial] for polynomial in self.polynomials]

    @cached_property
    def form(self) -> Form:
        is_used = self.coefficients.max(axis=(0, 1)) >= 0
        return Form(
            basis=self.basis.formula,
            basis_size=self.coefficients.shape[3],
            function_count=self.coefficients.shape[2],
            angular=self.angular,
            densities=tuple((int(radial), int(angular)) for radial, angular in self.densities),
            embedding=self.embedding.formula if self.embedding else None,
            output_count=len(self.polynomials[0].outputs),
            has_nearest=self.nearest is not None,
            has_neurons=any(each.neurons for each in self.polynomials),
            supports=tuple(tuple(np.flatnonzero(row).tolist()) for row in is_used),
        )

    def validate(self, parameter_count: int) -> None:
        """Check every index that a kernel will follow."""
        form, species, rows = self.form, self.species_count, self.basis.rows
        weights = [index for polynomial in self.polynomials for index in polynomial.weights.values()]
        requirements = {
            "`coefficients` needs two species axes": self.coefficients.shape[:2] == (species, species),
            "a coefficient's index is out of range": _within(self.coefficients.flat, -1, parameter_count),
            "a weight's index is out of range": _within(weights, 0, parameter_count),
            "each species needs an offset": len(self.offsets) == species
            and _within(self.offsets, 0, parameter_count),
            "an offset is also a weight or a coefficient": not np.isin(
                self.offsets, np.r_[weights, self.coefficients.ravel()]
            ).any(),
            "it needs at least one density": len(form.densities) > 0,
            "a density names no radial function": _within(
                form.radials, 0, form.function_count + form.basis_size
            ),
            "the basis needs a row of constants for each pair": rows is None
            or (rows.shape == (species, species) and _within(rows.flat, 0, len(self.basis.constants))),
            "the polynomials differ from it in their number of densities": all(
                polynomial.density_count == self.density_count for polynomial in self.polynomials
            ),
            "the polynomials need equally many outputs, and just one without an embedding": all(
                len(polynomial.outputs) == (form.output_count if self.embedding else 1)
                for polynomial in self.polynomials
            ),
            "`nearest` needs two species axes, and a last basis function that is not fitted": self.nearest
            is None
            or (self.nearest.shape == (species, species) and (self.coefficients[..., -1] < 0).all()),
            "the embedding needs a row of constants for each species": self.embedding is None
            or len(self.embedding.constants) == species,
        }
        for failure, holds in requirements.items():
            if not holds:
                raise ValueError(f"invalid engine description: {failure}")


def _within(values: Any, low: int, high: int) -> bool:
    return all(low <= value < high for value in values)
