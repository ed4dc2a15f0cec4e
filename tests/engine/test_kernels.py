"""The kernels against the NumPy reference, on descriptions that use every feature."""

import numpy as np
import pytest
from ase import Atoms
from hypothesis import given, settings
from hypothesis import strategies as st

from tnmlip.data import frame_from_atoms, neighbour_list
from tnmlip.engine import (
    Description,
    Embedding,
    Harmonics,
    Knots,
    Monomials,
    Polynomial,
    RadialBasis,
    exp,
    power,
    reference,
    spline_basis,
    sqrt,
)
from tnmlip.engine.codegen.code import Code, Simd
from tnmlip.engine.codegen.compiler import Kernel
from tnmlip.engine.codegen.memory import Bundle, Vectors
from tnmlip.engine.engine import Engine
from tnmlip.engine.kernels import sums
from tnmlip.engine.results import Prediction

CUTOFF, SPECIES, FUNCTIONS, BASIS, WEIGHTS = 4.0, 3, 2, 3, 6
COUNT = SPECIES**2 * FUNCTIONS * BASIS + WEIGHTS + SPECIES


def damped_powers(r, constants):
    return [exp(-constants[0] * r) * (CUTOFF - r) ** 2 * r**n / 8 for n in range(BASIS)]


def two_density_embedding(outputs, constants):
    first, second = outputs
    return first + constants[0] * sqrt(1 + second * second) + power(2 + first * first, 0.3)


def random_polynomial(densities, outputs, sums_count, rng):
    polynomial = Polynomial(densities)
    slots = [polynomial.ONE, *map(polynomial.density, range(densities))]
    weights = [polynomial.weight(COUNT - SPECIES - 1 - n) for n in range(WEIGHTS)]
    inputs = list(slots)
    for _ in range(sums_count):
        terms = [
            (rng.choice([-0.5, 0.3, 1]), rng.choice(slots), rng.choice(inputs + weights)) for _ in range(3)
        ]
        slots.append(polynomial.sum(terms))
    if outputs > 1:
        neurons = [polynomial.neuron(slot) for slot in slots[-3:]]
        slots += [*neurons, polynomial.sum([(1, neurons[0], neurons[1]), (1, neurons[2], slots[1])])]
    polynomial.outputs = [
        polynomial.sum((0.01, rng.choice(weights), slot) for slot in slots[1 + each :: outputs])
        for each in range(outputs)
    ]
    return polynomial


def describe(kind):
    rng = np.random.default_rng(1)
    coefficients = np.arange(SPECIES**2 * FUNCTIONS * BASIS).reshape(SPECIES, SPECIES, FUNCTIONS, BASIS)
    offsets = COUNT - SPECIES + np.arange(SPECIES)
    if kind == "like MTP":
        angular = Monomials(((0, 0, 0), (1, 0, 0), (0, 1, 1), (2, 1, 0)))
        densities = [(0, 0), (0, 1), (0, 2), (0, 3), (1, 0), (1, 1)]
        basis = RadialBasis(damped_powers, np.array([[0.7]]))
        return Description(
            CUTOFF, basis, coefficients, angular, densities, [random_polynomial(6, 1, 70, rng)] * 3, offsets
        )
    # Shared and absent coefficients, a bare basis function, splines that differ by pair, neurons, and an embedding.
    coefficients = np.minimum(coefficients, coefficients.transpose(1, 0, 2, 3))
    coefficients[:, :, 1, 2] = -1
    tables = []
    for cutoff in (CUTOFF, 3.4):
        r = np.linspace(0, cutoff, 30)[:, None]
        scale = np.arange(1, BASIS + 1)
        phase = np.pi * r / cutoff * (2 * scale - 1)
        tables.append(
            Knots(cutoff, (1 + np.cos(phase)) / 8, -np.sin(phase) * np.pi / cutoff * (2 * scale - 1) / 8)
        )
    densities = [(0, 0), *((1, a) for a in range(1, 9)), (FUNCTIONS + 1, 0)]
    return Description(
        CUTOFF,
        spline_basis(tables, 1 - np.eye(SPECIES, dtype=int)),
        coefficients,
        Harmonics(2),
        densities,
        [random_polynomial(SPECIES * len(densities), 2, 12, rng) for _ in range(SPECIES)],
        offsets,
        by_neighbour=True,
        embedding=Embedding(two_density_embedding, np.array([[0.5], [1.0], [-2.0]])),
    )


@pytest.fixture(scope="module", params=[("like MTP", 4), ("like MTP", 8), ("like ACE", 4)], ids=str)
def engine(request):
    kind, width = request.param
    return Engine(describe(kind), COUNT, Simd(width))


def random_case(seed):
    """A triclinic cell, a cell smaller than the cutoff, a slab, a molecule and a lone atom."""
    rng = np.random.default_rng(seed)
    grid = np.array(list(np.ndindex(3, 2, 2))) * 2.4
    skew = np.diag([7.2, 4.8, 4.8]) + rng.uniform(-0.3, 0.3, (3, 3))
    structures = [
        Atoms("H12", grid, cell=skew, pbc=True),
        Atoms("H", cell=np.eye(3) * 2.5 + rng.uniform(-0.2, 0.2, (3, 3)), pbc=True),
        Atoms("H12", grid, cell=[skew[0], skew[1], [0, 0, 0]], pbc=[True, True, False]),
        Atoms("H5", grid[:5]),
        Atoms("H"),
    ]
    for atoms in structures:
        atoms.positions += rng.uniform(-0.3, 0.3, (len(atoms), 3))
    types = [rng.integers(SPECIES, size=len(atoms)) for atoms in structures]
    return (
        rng,
        rng.normal(size=COUNT) / 2,
        types,
        [neighbour_list(frame_from_atoms(a), CUTOFF) for a in structures],
    )


def by_reference(engine, parameters, types, pairs):
    frames = [
        reference.predict(engine.description, parameters, *frame) for frame in zip(types, pairs, strict=True)
    ]
    return Prediction(*map(np.concatenate, zip(*frames, strict=True)))


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


seeds = given(st.integers(0, 2**32))


@seeds
@settings(max_examples=8)
def test_predictions_match_the_reference(engine, seed):
    _, parameters, types, pairs = random_case(seed)
    found = engine.predict(parameters, engine.layout(types, pairs))
    for ours, expected in zip(found, by_reference(engine, parameters, types, pairs), strict=True):
        assert_close(ours, expected, 1e-12)


@seeds
@settings(max_examples=4)
def test_derivatives_match_differences_of_the_reference(engine, seed):
    rng, parameters, types, pairs = random_case(seed)
    layout, direction, step = engine.layout(types, pairs), rng.normal(size=COUNT), 1e-6
    ahead, behind = (
        by_reference(engine, parameters + sign * step * direction, types, pairs) for sign in (1, -1)
    )
    changes = [(first - second) / (2 * step) for first, second in zip(ahead, behind, strict=True)]

    _, jacobian = engine.jacobian(parameters, layout, np.ones(COUNT, dtype=bool))
    for rows, change in zip(jacobian[1:], changes[:3], strict=True):
        assert_close(rows @ direction[jacobian.columns], change, 1e-6)
    columns, sites = engine.site_gradients(parameters, layout)
    assert_close(sites @ direction[columns], changes[3], 1e-6)

    cotangents = Prediction(*(rng.normal(size=change.shape) for change in changes[:3]))
    expected = np.zeros(COUNT)
    expected[jacobian.columns] = sum(
        np.tensordot(c, rows, c.ndim) for c, rows in zip(cotangents, jacobian[1:], strict=False)
    )
    assert_close(engine.linearize(parameters, layout)[1](cotangents), expected, 1e-12)


@seeds
@settings(max_examples=4)
def test_single_precision_gives_the_jacobian_to_a_few_digits(engine, seed):
    _, parameters, types, pairs = random_case(seed)
    layout, wanted = engine.layout(types, pairs), np.ones(COUNT, dtype=bool)
    exact = engine.jacobian(parameters, layout, wanted)
    rough = engine.in_single.jacobian(parameters, layout.in_single, wanted)
    assert rough[1].forces.dtype == np.float32
    for found, expected in zip((*rough[0], *rough[1]), (*exact[0], *exact[1]), strict=True):
        assert_close(found, expected, 1e-4)


def test_a_partial_jacobian_is_part_of_the_whole(engine):
    _, parameters, types, pairs = random_case(0)
    layout, wanted = engine.layout(types, pairs), np.arange(COUNT) >= COUNT - SPECIES - 4
    whole = engine.jacobian(parameters, layout, np.ones(COUNT, dtype=bool))[1]
    part = engine.jacobian(parameters, layout, wanted, virials=False)[1]
    assert part.virials is None
    assert_close(part.forces, whole.forces[..., wanted[whole.columns]], 1e-12)
    assert_close(part.energies, whole.energies[..., wanted[whole.columns]], 1e-12)


def test_unrolled_and_interpreted_tables_agree(monkeypatch):
    _, parameters, types, pairs = random_case(0)
    found = []
    for unrolled in (range(0), range(10**6)):
        monkeypatch.setattr(sums, "UNROLLED_PRODUCTS", unrolled)
        engine = Engine(describe("like MTP"), COUNT, Simd(4))
        found.append(
            engine.jacobian(parameters, engine.layout(types, pairs), np.ones(COUNT, dtype=bool))[1].forces
        )
    assert_close(*found, 1e-12)


def test_a_frame_touches_only_the_pairs_that_it_has():
    engine, (_, parameters, types, pairs) = Engine(describe("like MTP"), COUNT, Simd(4)), random_case(0)
    layout = engine.layout([np.ones_like(types[0])], pairs[:1])
    columns = engine.jacobian(parameters, layout, np.ones(COUNT, dtype=bool))[1].columns
    radial = columns[columns < engine.description.coefficients.size]
    assert radial.tolist() == engine.description.coefficients[1, 1].ravel().tolist()


def test_indices_are_checked_before_a_kernel_follows_them():
    with pytest.raises(ValueError, match="out of range"):
        Engine(describe("like MTP"), COUNT - SPECIES - 1)
    with pytest.raises(IndexError, match="must come before"):
        Polynomial(2).sum([(1.0, 1, 3)])


def test_there_is_one_layer_of_neurons():
    description = describe("like MTP")
    (polynomial,) = set(description.polynomials)
    polynomial.outputs = [polynomial.neuron(polynomial.neuron(polynomial.outputs[0]))]
    with pytest.raises(ValueError, match="a neuron depends on another"):
        Engine(description, COUNT)


def test_harmonics_are_orthonormal():
    z, weights = np.polynomial.legendre.leggauss(8)
    z, angle = np.meshgrid(z, np.arange(16) * np.pi / 8)
    rho = np.sqrt(1 - z**2)
    values = np.array([each + 0 * z for each in Harmonics(5)(rho * np.cos(angle), rho * np.sin(angle), z)])
    np.testing.assert_allclose(
        np.einsum("aij,bij,j->ab", values, values, weights / 32), np.eye(36), atol=1e-12
    )


@given(st.integers(0, 6), st.integers(0, 2**32))
def test_combining_harmonics_gives_their_sum_and_its_gradient(degree, seed):
    harmonics, rng = Harmonics(degree), np.random.default_rng(seed)
    (g, h), point = rng.normal(size=(2, (degree + 1) ** 2)), rng.uniform(-1, 1, 3)
    slopes = [np.imag(g @ harmonics(*point + 1e-20j * axis)) * 1e20 for axis in np.eye(3)]
    found = harmonics.combine(lambda number: (g[number], h[number]), *point)
    assert found == pytest.approx([*slopes, h @ harmonics(*point)], abs=1e-9)


@pytest.mark.parametrize(("simd", "reach"), [(Simd(4), 700), (Simd(8, np.float32), 85)])
def test_the_exponential_is_right_to_rounding_over_its_whole_range(simd, reach):
    class Numbers(Bundle):
        values: Vectors

    given = np.r_[np.linspace(-reach, reach, 995), 0, -800, 800, -np.inf, np.nan].astype(simd.dtype)
    code = Code(1, simd)
    values = Numbers(code.arguments[0]).values
    for row in code.loop(0, len(given) // simd.width):
        values[row] = exp(values[row])
    Kernel(code.finish(), 1)(Numbers.pack(simd.dtype, values=(found := given.copy())))
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, np.exp(given.astype(float)), rtol=2.25 * np.finfo(simd.dtype).eps)
