"""The properties that a fit relies on in an adapter. Only the contract is used."""

import json
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from hypothesis import strategies as st

from tnmlip.adapter import Potential, Prediction, find_adapter
from tnmlip.arrays import Array, Arrays, Indices
from tnmlip.errors import InputError
from tnmlip.testing.strategies import seeds
from tnmlip.testing.structures import KINDS, random_dataset, random_rotation, random_structure, structures
from tnmlip.testing.trial import DIFFERENCED, EXACT, STEP, Subject, Trial, joined, noise
from tnmlip.testing.verdict import Finding, Property, Verdict, judge, require, require_close

_VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_UPPER = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


def check_adapter(
    adapter: str | type[Potential],
    *,
    options: Mapping[str, Any] | None = None,
    species: Sequence[str] = ("W", "Nb", "Mo"),
    cutoff: float = 5.0,
    max_examples: int = 25,
    seed: int = 0,
) -> Verdict:
    """Test an adapter against its contract, on random structures and parameters. True if all is well.

    Args:
        adapter: An installed potential's name, or a subclass of `Potential`.
        options: For `create`. They override its `check_options`, which override its defaults.
        species: The elements to try.
    """
    kind = find_adapter(adapter)
    defaults = {option.name: option.default for option in kind.options}
    options = {**defaults, **kind.check_options, **(options or {})}
    if unknown := sorted(options.keys() - defaults):
        raise InputError(f"{kind.name} has no option {unknown[0]!r}, only: {', '.join(defaults) or 'none'}")
    data = random_dataset(species, cutoff, np.random.default_rng(seed))
    try:
        potential = kind.create(data, cutoff, **options)
        subject = Subject(potential, data, potential.start(data, np.random.default_rng(seed)))
        _check_blocks(potential, subject.start)
    except InputError:
        raise
    except Exception as error:
        failure = f"{type(error).__name__}: {error}"
        return Verdict(kind.name, (Finding("create and start give the blocks that are declared", failure),))
    return judge(kind.name, _properties(subject), max_examples=max_examples, seed=seed)


def _properties(subject: Subject) -> Iterator[Property[Any]]:
    potential = subject.potential

    def trials(kinds: Sequence[str] = KINDS, most_frames: int = 1) -> st.SearchStrategy[Trial]:
        frames = st.lists(
            structures(potential.species, potential.cutoff, kinds), min_size=1, max_size=most_frames
        )
        return st.builds(Trial, st.just(subject), frames, seeds())

    single, several = trials(), trials(most_frames=3)
    yield Property("it is invariant under rotation", single, lambda trial: _turned(trial, 1))
    yield Property("it is invariant under reflection", single, lambda trial: _turned(trial, -1))
    yield Property("it is invariant under translation", single, _translated)
    yield Property("it is invariant under permutation", single, _permuted)
    periodic = trials(("triclinic", "small cell", "slab", "wire"))
    yield Property("it is invariant under cell repetition", periodic, _repeated)
    yield Property("the forces agree with finite differences", single, _forces)
    yield Property("the virial agrees with finite differences", single, _virial)
    yield Property("energy and forces fade smoothly at the cutoff", trials(("molecule",)), _cutoff)
    yield Property("a batch equals its frames one by one", several, _batch)
    yield Property("dL/dC agrees with finite differences", several, _pull_back)
    if _linear_blocks(potential):
        yield Property("the linear blocks are jointly linear", single, _linear)
    if potential.provides("jacobian"):
        yield Property("the Jacobian agrees with finite differences", several, _jacobian)
    if potential.provides("site_gradients"):
        yield Property("the site gradients agree with finite differences", several, _site_gradients)
    if potential.provides("costs") and potential.provides("without"):
        few = st.builds(Trial, st.just(subject), st.just(list(subject.data[:3])), st.integers(0, 1))
        yield Property("a pruned potential equals the whole with those weights at zero", few, _pruned)
    yield Property("the settings round-trip through JSON", single, _settings)
    if potential.provides("export") and potential.provides("read"):
        yield Property("an exported file reads back", single, _export)
    if potential.provides("prior"):
        few = st.builds(Trial, st.just(subject), st.just([]), st.integers(0, 1))
        yield Property("the prior has the right gradient and a semi-definite curvature", few, _prior)


def _check_blocks(potential: Potential, start: Arrays) -> None:
    radial = [block.radial for block in potential.blocks.values()]
    require(radial == sorted(radial, reverse=True), "the radial blocks do not come first")
    require(start.keys() == potential.blocks.keys(), f"start gives the blocks {list(start)}")
    for name, block in potential.blocks.items():
        require(start[name].shape == block.shape, f"start gives {name} the shape {start[name].shape}")
        require(np.isfinite(start[name]).all(), f"the start of {name} is not finite")
        require(len(block.axes) == len(block.shape), f"{name} needs one label for each axis")
        require(prod(block.folding or block.shape) == block.size, f"{name} cannot be folded {block.folding}")


def _turned(trial: Trial, determinant: int) -> None:
    (frame,), (energies, forces, virials, _) = trial.frames, trial.prediction
    matrix = determinant * random_rotation(trial.random)
    expected = Prediction(energies, forces @ matrix, (matrix.T @ virials[0, _VOIGT] @ matrix)[_UPPER][None])
    trial.compare(trial.predict(positions=frame.positions @ matrix, cell=frame.cell @ matrix), expected)


def _translated(trial: Trial) -> None:
    """All atoms by one vector, and each by lattice vectors of its own."""
    (frame,), random = trial.frames, trial.random
    shifts = 10 * random.normal(size=3) + random.integers(-2, 3, (len(frame), 3)) @ frame.cell
    trial.compare(trial.predict(positions=frame.positions + shifts), trial.prediction)


def _permuted(trial: Trial) -> None:
    (frame,), own = trial.frames, trial.prediction
    order = trial.random.permutation(len(frame))
    found = trial.predict(numbers=frame.numbers[order], positions=frame.positions[order])
    trial.compare(found, own._replace(forces=own.forces[order]))


def _repeated(trial: Trial) -> None:
    (frame,), (energies, forces, virials, _) = trial.frames, trial.prediction
    axis = trial.random.choice(np.flatnonzero(frame.pbc))
    found = trial.predict(
        numbers=np.tile(frame.numbers, 2),
        positions=np.vstack([frame.positions, frame.positions + frame.cell[axis]]),
        cell=frame.cell * (1 + np.eye(3)[axis, :, None]),
    )
    trial.compare(found, Prediction(2 * energies, np.vstack([forces, forces]), 2 * virials))


def _forces(trial: Trial) -> None:
    positions = trial.frames[0].positions
    direction = trial.random.normal(size=positions.shape)
    ahead, behind = (trial.predict(positions=positions + h * direction).energies[0] for h in (STEP, -STEP))
    found = -np.vdot(trial.prediction.forces, direction)
    trial.compare_slope("−F · δx", found, (ahead - behind) / (2 * STEP))


def _virial(trial: Trial) -> None:
    (frame,), strain = trial.frames, 0.3 * trial.random.normal(size=6)[_VOIGT]
    ahead, behind = (
        trial.predict(positions=frame.positions @ matrix, cell=frame.cell @ matrix).energies[0]
        for matrix in (np.eye(3) + STEP * strain, np.eye(3) - STEP * strain)
    )
    found = -np.vdot(trial.prediction.virials[0, _VOIGT], strain)
    trial.compare_slope("−W : δε", found, (ahead - behind) / (2 * STEP))


def _cutoff(trial: Trial) -> None:
    """One more atom leaves the outermost atom's range: nothing may jump there, or change afterwards."""
    (frame,), potential, random = trial.frames, trial.potential, trial.random
    visitor = random_structure("lone atom", [random.choice(potential.species)], potential.cutoff, random)
    direction = random_rotation(random)[0]
    outermost = frame.positions[(frame.positions @ direction).argmax()]
    inside, outside, far = (
        trial.predict(
            numbers=np.r_[frame.numbers, visitor.numbers],
            positions=np.vstack([frame.positions, outermost + reach * potential.cutoff * direction]),
        )
        for reach in (1 - 1e-10, 1 + 1e-10, 3)
    )
    trial.compare(inside, outside, DIFFERENCED)
    trial.compare(outside, far)


def _batch(trial: Trial) -> None:
    potential, whole, sizes = trial.potential, trial.prediction, [len(frame) for frame in trial.frames]
    shapes = [part.shape for part in whole[:3]]
    require(
        shapes == [(len(sizes),), (sum(sizes), 3), (len(sizes), 6)], f"the prediction has shapes {shapes}"
    )
    singles = [potential.predict(trial.arrays, potential.prepare([frame]))[:3] for frame in trial.frames]
    trial.compare(whole, Prediction(*map(np.concatenate, zip(*singles, strict=True))))
    if whole.site_energies is not None:
        sums = np.bincount(np.repeat(range(len(sizes)), sizes), whole.site_energies)
        require_close("the sums of the site energies", sums, whole.energies, EXACT, trial.scale)


def _pull_back(trial: Trial) -> None:
    potential, arrays = trial.potential, trial.arrays
    energies, forces, virials = (trial.random.normal(size=part.shape) for part in trial.prediction[:3])
    cotangents = Prediction(energies, forces, virials)
    prediction, pull_back = potential.linearize(arrays, trial.batch)
    trial.compare(prediction, trial.prediction)
    routes = {
        "pull_back": potential.pull_back(arrays, trial.batch, cotangents),
        "linearize": pull_back(cotangents),
    }
    for name, direction, slope in trial.slopes(lambda each: joined(each) @ joined(cotangents)):
        for route, gradients in routes.items():
            require(gradients[name].shape == arrays[name].shape, f"{route} gives {name} the wrong shape")
            trial.compare_slope(f"{route}, block {name}", potential.flatten(gradients) @ direction, slope)


def _linear(trial: Trial) -> None:
    changes = {name: noise(trial.arrays[name], trial.random) for name in _linear_blocks(trial.potential)}

    def moved(step: float) -> Array:
        arrays = {name: array + step * changes.get(name, 0.0) for name, array in trial.arrays.items()}
        return joined(trial.potential.predict(arrays, trial.batch))

    require_close("the second difference", moved(1) + moved(-1), 2 * moved(0), EXACT, trial.scale)


def _jacobian(trial: Trial) -> None:
    """By all blocks, and by the linear ones alone. A missing column shows, since every parameter moves."""
    potential, virials = trial.potential, bool(trial.random.integers(2))
    for names in filter(None, (list(potential.blocks), _linear_blocks(potential))):
        prediction, jacobian = potential.jacobian(trial.arrays, trial.batch, names, virials=virials)
        trial.compare(prediction, trial.prediction)
        _check_columns(jacobian.columns, potential.mask(names))
        parts = [part for part in jacobian[1:] if part is not None]
        require(len(parts) == 2 + virials, f"the virials' rows do not follow virials={virials}")
        for name, direction, slope in trial.slopes(joined, names):
            found = np.concatenate([(part @ direction[jacobian.columns]).ravel() for part in parts])
            expected = slope if virials else slope[: -6 * len(trial.frames)]
            trial.compare_slope(f"block {name}, of {', '.join(names)}", found, expected)


def _site_gradients(trial: Trial) -> None:
    columns, gradients = trial.potential.site_gradients(trial.arrays, trial.batch)
    _check_columns(columns, trial.potential.mask(trial.potential.blocks))
    require(trial.prediction.site_energies is not None, "predict gives no site energies")
    for name, direction, slope in trial.slopes(lambda each: np.asarray(each.site_energies)):
        trial.compare_slope(f"block {name}", gradients @ direction[columns], slope)


def _pruned(trial: Trial) -> None:
    potential, costs = trial.potential, trial.potential.costs(trial.subject.data)
    parts = sorted(map(sorted, costs.parts), key=len)
    weights = potential.mask(
        [name for name, block in potential.blocks.items() if block.by_element or not block.radial]
    )
    require(all(weights[part].all() for part in parts), "`costs` names a radial coefficient")
    small = [part for part in parts if len(part) == len(parts[0])]
    dropped = np.unique(
        [small[index] for index in trial.random.integers(len(small), size=1 + len(small) // 4)]
    )
    smaller, arrays = potential.without(trial.arrays, dropped)
    require(smaller.costs(trial.subject.data).total < costs.total, "it costs no less")
    restored, vector = Subject(smaller, trial.subject.data, arrays).restored, potential.flatten(trial.arrays)
    vector[dropped] = 0.0
    expected = potential.predict(potential.unflatten(vector), trial.batch)
    trial.compare(restored.predict(arrays, restored.prepare(trial.frames)), expected)


def _check_columns(columns: Indices, wanted: np.ndarray) -> None:
    require(len(np.unique(columns)) == len(columns), "a column is repeated")
    require(np.isin(columns, np.flatnonzero(wanted)).all(), "a column lies outside the blocks asked for")


def _settings(trial: Trial) -> None:
    potential, restored = trial.potential, trial.subject.restored
    for name in ("species", "cutoff", "min_distance"):
        require(getattr(restored, name) == getattr(potential, name), f"{name} differs")
    require(list(restored.blocks.items()) == list(potential.blocks.items()), "the blocks differ")
    json.dumps(dict(potential.summary()))
    trial.compare(restored.predict(trial.arrays, restored.prepare(trial.frames)), trial.prediction)


def _export(trial: Trial) -> None:
    trial.arrays, reread, arrays = trial.subject.exported
    trial.compare(reread.predict(arrays, reread.prepare(trial.frames)), trial.prediction, DIFFERENCED)


def _prior(trial: Trial) -> None:
    potential = trial.potential
    prior, vector = potential.prior(trial.arrays, trial.subject.data), potential.flatten(trial.arrays)
    (value, gradient), matrix = prior.penalty(vector), prior.curvature(vector, np.eye(len(vector)))
    require(value >= 0, f"the penalty is {value:.3g}")
    require_close("the curvature's symmetry", matrix, matrix.T, EXACT)
    values = np.linalg.eigvalsh(matrix)
    require(values[0] >= -EXACT * values[-1], f"the curvature has the eigenvalue {values[0]:.3g}")

    direction = potential.flatten({name: noise(each, trial.random) for name, each in trial.arrays.items()})
    ahead, behind = (prior.penalty(vector + step * direction)[0] for step in (STEP, -STEP))
    slope, size = (ahead - behind) / (2 * STEP), value + np.abs(gradient * direction).sum()
    require_close("the gradient", gradient @ direction, slope, DIFFERENCED, size)
    linear = potential.mask(_linear_blocks(potential))
    expected = (gradient + matrix @ (direction * linear))[linear]
    found = prior.penalty(vector + direction * linear)[1][linear]
    require_close("the gradient after a step in the linear blocks", found, expected, EXACT)


def _linear_blocks(potential: Potential) -> list[str]:
    return [name for name, block in potential.blocks.items() if block.linear]
