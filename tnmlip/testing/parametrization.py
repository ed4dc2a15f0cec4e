"""The properties that the optimisers rely on in a format."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice, product
from math import prod

import numpy as np
from hypothesis import strategies as st

from tnmlip.arrays import Array, Arrays, Shape
from tnmlip.errors import InputError
from tnmlip.lowrank import Entries, LowRank, Network, Parametrization, Point
from tnmlip.lowrank.base import shapes_of
from tnmlip.optimize import Space, bfgs
from tnmlip.optimize.augmentation import augment
from tnmlip.testing.strategies import Case, cases, seeds
from tnmlip.testing.verdict import Property, Verdict, judge, require, require_close

_EXACT = 1e-9
_DIFFERENCED = 1e-5
_LARGE_TENSOR = 20_000  # entries. A larger one gets fewer examples.
_LARGEST_BFGS = 2000  # coordinates


def check_parametrization(
    parametrization: Parametrization | type[Parametrization],
    shape: Shape | None = None,
    *,
    max_examples: int = 25,
    seed: int = 0,
) -> Verdict:
    """Test a format against its contract, on random points. The verdict is true if all is well.

    Args:
        parametrization: One format, or its class. For a subclass of `LowRank` or for `Sum` the ranks, foldings
            and diagrams are drawn too, and any other class is called without arguments.
        shape: The tensor's shape. By default small shapes are drawn. A large one gets low ranks and fewer examples,
            and leaves out the claim about BFGS where its matrix would be too large.
    """
    if isinstance(parametrization, type):
        subject, examples = parametrization.__name__, cases([parametrization], shape)
    else:
        if shape is not None:
            parametrization.check(shape)
        shapes = _small_shapes(parametrization) if shape is None else [shape]
        subject = repr(parametrization)
        examples = st.builds(Case, st.just(parametrization), st.sampled_from(shapes), seeds())

    claims: dict[str, Callable[[Case], None]] = {
        "the counts match the factors": _counts,
        "folding, decomposing and storing round-trip": _round_trips,
        "the pull-back agrees with finite differences": _finite_differences,
        "the pull-back is the adjoint of the differential": _adjoint,
        "a stack gives what its members give": _stacks,
        "results by entries are those by the dense tensor": _entries,
        "retraction is first-order exact and keeps the rank": _retraction,
        "inverse transport inverts transport": _transport,
        "the BFGS update meets the secant condition": _secant,
    }
    if shape is not None and prod(shape) > _LARGE_TENSOR:
        max_examples = max(2, max_examples * _LARGE_TENSOR // prod(shape))
    if shape is not None and _dimension(parametrization, shape) > _LARGEST_BFGS:
        del claims["the BFGS update meets the secant condition"]
    if not parametrization.is_flat:
        claims["projection is idempotent and self-adjoint"] = _projection
    kind = parametrization if isinstance(parametrization, type) else type(parametrization)
    if kind.can_augment is not Parametrization.can_augment:
        claims["augmentation never raises the loss"] = _augmentation
    properties = [Property(name, examples, check) for name, check in claims.items()]
    return judge(subject, properties, max_examples=max_examples, seed=seed)


def _dimension(subject: Parametrization | type[Parametrization], shape: Shape) -> int:
    """For a class, a bound on those of the formats that are drawn."""
    if isinstance(subject, Parametrization):
        return subject.dimension(shape)
    return (
        subject(1).dimension(shape)
        if issubclass(subject, LowRank) and subject is not Network
        else prod(shape)
    )


def _counts(case: Case) -> None:
    block, (point, _) = case.parametrization, case.draw()
    found, declared = shapes_of(point.factors), block.factor_shapes(case.shape)
    require(found == declared, f"the factors have the shapes {found}, not {declared}")
    stored, dimension, free = block.stored(case.shape), block.dimension(case.shape), block.free(case.shape)
    require(stored == sum(map(prod, found)), f"stored is {stored}, but the factors have the shapes {found}")
    require(free <= dimension <= stored, f"free {free} ≤ dimension {dimension} ≤ stored {stored} is false")
    require(block.dimension_at(point) == dimension, f"dimension_at differs from the dimension, {dimension}")


def _round_trips(case: Case) -> None:
    block, (point, _) = case.parametrization, case.draw()
    dense, storage = block.to_dense(point), block.storage
    require(dense.shape == case.shape, f"to_dense gives the shape {dense.shape}")
    stored = replace(storage.unflatten(case.shape, storage.flatten(point)), pattern=point.pattern)
    require_close("the stored point", storage.to_dense(stored), dense, _EXACT)
    require_close("the balanced point", storage.to_dense(storage.balanced(stored)), dense, _EXACT)
    start = block.to_dense(block.decompose(dense))
    if not block.decomposes_exactly(case.shape):
        error = np.linalg.norm(start - dense) / np.linalg.norm(dense)
        require(bool(error < 1), f"decomposing a member of the set misses it by {error:.3g} of its norm")
        return
    if not block.can_augment(block.decompose(dense)):
        require_close("decomposing a member of the set", start, dense, _EXACT)
    require_close("decomposing twice", block.to_dense(block.decompose(start)), start, _EXACT)


def _finite_differences(case: Case) -> None:
    block, (point, random) = case.parametrization, case.draw()
    gradient, tangent = random.normal(size=case.shape), _tangent(case, random)
    expected = np.vdot(gradient, _derivative(block, point, tangent))
    found = block.pull_back(point, gradient) @ tangent
    require_close("the slope of a linear loss", found, expected, _DIFFERENCED, scale=1.0)


def _adjoint(case: Case) -> None:
    block, (point, random) = case.parametrization, case.draw()
    gradient, tangent = random.normal(size=case.shape), _tangent(case, random)
    expected = np.vdot(gradient, block.differential(point, tangent))
    require_close(
        "⟨Dᵀ G, ξ⟩ − ⟨G, D ξ⟩", block.pull_back(point, gradient) @ tangent, expected, _EXACT, scale=1.0
    )


def _stacks(case: Case) -> None:
    block, (point, random) = case.parametrization, case.draw()
    target, size = _neighbour(case, point, random), (block.dimension(case.shape),)
    maps: dict[str, tuple[Callable[[Array], Array], Shape]] = {
        "pull_back": (lambda gradient: block.pull_back(point, gradient), case.shape),
        "differential": (lambda tangent: block.differential(point, tangent), size),
        "transport": (lambda tangent: block.transport(point, target, tangent), size),
        "inverse_transport": (lambda tangent: block.inverse_transport(point, target, tangent), size),
    }
    for name, (function, shape) in maps.items():
        stack = random.normal(size=(2, 2, *shape))
        require_close(name, function(stack), [[function(member) for member in row] for row in stack], _EXACT)


def _entries(case: Case) -> None:
    """For scattered entries, few or many and some of them twice, and for whole slices."""
    block, (point, random) = case.parametrization, case.draw()
    count, dense = int(min(2 * prod(case.shape), _LARGE_TENSOR) ** random.uniform()), block.to_dense(point)
    slices = [np.unique(random.integers(size, size=3)) for size in case.shape]
    for indices in (random.integers(case.shape, size=(count, len(case.shape))), [*product(*slices)]):
        entries = Entries(indices, case.shape)
        values, gradients = dense.ravel()[entries.flat], random.normal(size=(2, 1, len(entries)))
        require_close("to_entries", block.to_entries(point, entries), values, _EXACT, scale=1.0)
        for gradient in (gradients[0, 0], gradients):
            found, expected = block.pull_back_entries(point, entries, gradient), entries.spread(gradient)
            require_close("pull_back_entries", found, block.pull_back(point, expected), _EXACT, scale=1.0)
        if block.can_augment(start := block.decompose(dense)):
            found = block.to_dense(block.augment_entries(start, entries, gradients[0, 0], 0.5))
            expected = block.to_dense(block.augment(start, entries.spread(gradients[0, 0]), 0.5))
            require_close("augment_entries", found, expected, _DIFFERENCED)


def _retraction(case: Case) -> None:
    block, (point, random) = case.parametrization, case.draw()
    tangent = _tangent(case, random)
    require_close(
        "a step of 0", block.to_dense(block.retraction(point, 0 * tangent)), block.to_dense(point), _EXACT
    )
    found = _derivative(block, point, tangent)
    require_close("the derivative", found, block.differential(point, tangent), _DIFFERENCED, scale=1.0)
    spectra = block.singular_values(block.to_dense(_neighbour(case, point, random)))
    for rank, values in zip(block.ranks(case.shape) if spectra else (), spectra, strict=True):
        count = np.count_nonzero(values > 1e-12 * values[0])
        require(count == rank, f"an unfolding has the rank {count} after a step, not {rank}")


def _projection(case: Case) -> None:
    block, (point, random) = case.parametrization, case.draw()
    tangent, (first, second) = _tangent(case, random), random.normal(size=(2, *case.shape))

    def project(dense: Array) -> Array:
        return block.differential(point, block.pull_back(point, dense))

    require_close("Bᵀ B ξ", block.pull_back(point, block.differential(point, tangent)), tangent, _EXACT)
    require_close("P P W", project(project(first)), project(first), _EXACT)
    require_close(
        "⟨P W, Z⟩", np.vdot(project(first), second), np.vdot(first, project(second)), _EXACT, scale=1.0
    )


def _transport(case: Case) -> None:
    block, (point, random) = case.parametrization, case.draw()
    target, tangent, other = _neighbour(case, point, random), _tangent(case, random), _tangent(case, random)
    carried = block.transport(point, target, tangent)
    require_close("T⁻¹ T ξ", block.inverse_transport(point, target, carried), tangent, _EXACT)
    back = block.transport(target, point, other)
    require_close("the opposite transport as the adjoint", carried @ other, tangent @ back, _EXACT, scale=1.0)
    if not block.is_flat:
        require_close(
            "T ξ as a projection",
            carried,
            block.pull_back(target, block.differential(point, tangent)),
            _EXACT,
        )


def _secant(case: Case) -> None:
    block, (point, random) = case.parametrization, case.draw()
    target, tangent, step = _neighbour(case, point, random), _tangent(case, random), _tangent(case, random)
    weights = random.uniform(0.5, 2, size=(2, len(step)))
    space = Space({"block": case.shape}, {"block": block})
    inverse = bfgs.transport_operator(space, {"block": point}, {"block": target}, np.diag(weights[0]))
    found = inverse @ block.transport(point, target, tangent)
    require_close("(T H T⁻¹) T ξ", found, block.transport(point, target, weights[0] * tangent), _EXACT)
    change = weights[1] * step
    require_close("H y", bfgs.secant_update(inverse, step, change) @ change, step, _EXACT)


def _augmentation(case: Case) -> None:
    block, random = case.parametrization, np.random.default_rng(case.seed)
    space, problem = Space({"block": case.shape}, {"block": block}), _Ripple(random.normal(size=case.shape))
    point = block.decompose(random.normal(size=case.shape))
    while block.can_augment(point):
        wider = augment(problem, space, {"block": point}, "block")["block"]
        require(block.dimension_at(wider) > block.dimension_at(point), "the rank did not grow")
        before, after = (problem.loss({"block": block.to_dense(each)}) for each in (point, wider))
        require(after <= before + _EXACT, f"the loss rose from {before} to {after}")
        point = wider


@dataclass(frozen=True)
class _Ripple:
    """A loss with many local minima along any line."""

    centre: Array

    def loss(self, arrays: Arrays) -> float:
        return self.loss_and_gradient(arrays)[0]

    def loss_and_gradient(self, arrays: Arrays) -> tuple[float, Arrays]:
        offset = arrays["block"] - self.centre
        return np.sum(offset**2 - np.cos(5 * offset)), {"block": 2 * offset + 5 * np.sin(5 * offset)}


def _tangent(case: Case, random: np.random.Generator) -> Array:
    tangent = random.normal(size=case.parametrization.dimension(case.shape))
    return tangent / np.linalg.norm(tangent)


def _reach(block: Parametrization, point: Point) -> float:
    """σ_r: how far the point is from the tensors of lower rank."""
    spectra = zip(block.ranks(point.shape), block.singular_values(block.to_dense(point)), strict=False)
    return min((values[rank - 1] for rank, values in spectra), default=1.0)


def _neighbour(case: Case, point: Point, random: np.random.Generator) -> Point:
    block = case.parametrization
    return block.retraction(point, 0.2 * _reach(block, point) * _tangent(case, random))


def _derivative(block: Parametrization, point: Point, tangent: Array) -> Array:
    """d/dt of to_dense(R(t ξ)) at 0, by central differences."""
    length = 1e-5 if block.is_flat else min(1e-5, 1e-3 * _reach(block, point))
    ahead, behind = (block.to_dense(block.retraction(point, sign * length * tangent)) for sign in (1, -1))
    return (ahead - behind) / (2 * length)


def _small_shapes(block: Parametrization) -> list[Shape]:
    """The smallest shapes that a format accepts."""

    def is_accepted(shape: Shape) -> bool:
        try:
            block.check(shape)
        except InputError:
            return False
        return True

    candidates = sorted(
        (shape for order in (2, 3, 4) for shape in product(range(2, 9), repeat=order)), key=prod
    )
    if not (accepted := list(islice(filter(is_accepted, candidates), 200))):
        raise InputError(f"{block} accepts no small shape; pass the shape on which to check it")
    return accepted
