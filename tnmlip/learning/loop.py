"""`learn`: explore with the model, choose, label and refit, round after round."""

import logging
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from tnmlip.crystals.structures import without_results
from tnmlip.data import Dataset, Frame, Source, frame_from_atoms, read, read_structures
from tnmlip.errors import InputError, TnmlipWarning
from tnmlip.files import PathLike, check_writable, read_bytes, write_atomic
from tnmlip.labellers import find_labeller
from tnmlip.labellers.working import Crew
from tnmlip.learning import jobs
from tnmlip.learning.cells import Material
from tnmlip.learning.choosing import choose, first_cells
from tnmlip.learning.exploring import Conditions, Explorer
from tnmlip.learning.keeping import digest, locked
from tnmlip.learning.notebook import Notebook, round_of
from tnmlip.learning.result import LearnResult
from tnmlip.logs import muted
from tnmlip.model import Model, load
from tnmlip.reporting.page import write_page
from tnmlip.training import fit
from tnmlip.training.inputs import default_potential
from tnmlip.training.options import FitOptions
from tnmlip.training.work import stream

logger = logging.getLogger(__name__)

Range = str | float | Sequence[float]
_ROUND, _TYPICAL = 12, 8  # labels in a round, and how many of them are the ends of its runs
_TAUGHT = 0.85
"""A round taught next to nothing if its typical frames keep that share of their force error once they are fitted."""
_STEPS = 8  # of a round's refit
_NOISE = 1e-3  # eV/Å: no labeller is meant more exactly


def learn(
    structures: Source,
    *,
    labeller: Any,
    temperature: Range,
    output: PathLike,
    pressure: Range = 0.0,
    labels: int = 300,
    atoms: int = 32,
    data: Source | None = None,
    species: str | Iterable[str] | None = None,
    resume: bool = False,
    force: bool = False,
    scheduler: Any = None,
    timeout: float | None = None,
    **options: Any,
) -> LearnResult:
    """Make a training set and a potential for some structures, and save both.

    Args:
        labeller: As `reference` of `properties`, or "files" to have a folder written for each structure.
        temperature: The lowest and the highest in K, as (300, 1600) or "300:1600".
        output: The `.tnmlip` file. Beside NAME.tnmlip go NAME-labels.extxyz and the folder NAME-learning.
        pressure: Likewise in GPa.
        labels: Ask for at most this many.
        atoms: About this many in a cell.
        data: Frames that have this labeller's labels already.
        resume: Go on with the run that left those files. With "files" that needs no asking. A fit is
            repeated if its options or its labels have changed.
        force: Begin anew instead. Earlier labels are renamed, and never deleted.
        scheduler: A Dask `Client` or its scheduler's address, whose workers are to compute the labels.
        timeout: The seconds that a label may take, if the labeller is given by name. By default it is a hundred
            times the slowest label so far, and a day for the first.
        **options: Those of `fit`. The model is a small ETN, unless they name a potential or an MTP's level.

    Raises:
        FitError: The labeller keeps failing.
    """
    conditions = Conditions(
        _range("--temperature", temperature, 1.0), _range("--pressure", pressure, -np.inf)
    )
    for name, value, least in (("--labels", labels, 6), ("--atoms", atoms, 2)):
        if not (isinstance(value, Integral) and value >= least):
            raise InputError(f"{name} is {value!r}; use a whole number of at least {least}")
    if refused := [
        name for name in ("valid", "start", "checkpoint", "ensemble") if options.get(name) is not None
    ]:
        raise InputError(f"learn takes no --{refused[0]}; give it to `tnmlip fit` with the labels afterwards")
    if (path := Path(output).expanduser()).suffix != ".tnmlip":
        raise InputError(f"{output}: a model is saved as .tnmlip; `tnmlip export` then writes other formats")
    found = None if isinstance(labeller, str) and labeller == "files" else find_labeller(labeller, species)
    given = [without_results(atoms) for atoms in read_structures(structures, species)]
    known = None if data is None else read(data, species)
    check_writable(path, overwrite=True)
    materials, options = [Material(atoms_given, atoms) for atoms_given in given], _with_model(options)
    bare = list(map(frame_from_atoms, given))
    _check_options(materials, Dataset([*bare, *(known or ())], species).species, options)
    with ExitStack() as stack:
        stack.enter_context(locked(path))
        notebook = Notebook(path, resume=resume or (found is None and not force), force=force)
        crew = found and Crew(stack, found, timeout, scheduler)
        notebook.open(
            given, {"labeller": found.name if found else "files", **conditions._asdict(), "atoms": atoms}
        )
        if known:
            notebook.adopt(known)
        elements = Dataset([*bare, *notebook.known, *notebook.labels.values()], species).species
        return _Run(notebook, materials, conditions, crew, elements, options).to_its_end(labels, path)


def _with_model(options: dict[str, Any]) -> dict[str, Any]:
    """Here even `--potential etn` means the small one."""
    given = {name: value for name, value in options.items() if value is not None}
    default = default_potential({name: value for name, value in given.items() if name != "prior"})
    return default | given if given.get("potential", default["potential"]) == default["potential"] else given


def _range(flag: str, given: Range, least: float) -> tuple[float, float]:
    try:
        values = np.array(given.split(":") if isinstance(given, str) else given, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.array([])
    if not (0 < len(values) <= 2 and least <= values[0] <= values[-1] and np.abs(values).max() <= 1e6):
        raise InputError(f"{flag} is {given!r}; give LOW:HIGH, such as {'300:1600' if least > 0 else '0:10'}")
    return float(values[0]), float(values[-1])


def _check_options(materials: Sequence[Material], species: Sequence[str], options: Mapping[str, Any]) -> None:
    """Wrong options of the fit are refused before any label is asked for."""
    cells = first_cells(materials, 3 * len(materials), np.random.default_rng(0))
    with _quietly():
        plain = {**options, "max_iter": 0, "prior": "off", "trust_units": True, "energy_weight": 1.0}
        fit([replace(frame_from_atoms(each), energy=0.0) for each in cells], species=species, **plain)


@dataclass
class _Run:
    """Without a crew, its labels come from files."""

    _notebook: Notebook
    _materials: list[Material]
    _conditions: Conditions
    _crew: Crew | None
    _species: tuple[str, ...]
    _options: Mapping[str, Any]
    _seconds: Counter[str] = field(default_factory=Counter)

    def to_its_end(self, most: int, output: Path) -> LearnResult:
        folder, rounds = self._notebook.folder, list[dict[str, Any]]()
        for_test, model, stop = min(_TYPICAL, most // 3), None, "labels"
        if self._crew is None:
            self._read_outputs()
        for number in count():
            name, before, size = f"{number:02}", model, _ROUND
            if not (folder / f"{name}.extxyz").exists():
                if len(rounds) > 2 and all(map(_taught_little, rounds[-2:])):
                    stop = "converged"
                    break
                if (size := min(_ROUND, most - for_test - self._spent())) < 1:
                    break
            was_fitted = any(folder.glob(f"{name}[.-]*tnmlip"))
            typical = self._label(name, partial(self._choose, before, number, size), is_over=was_fitted)
            if typical is None:
                return self._result(None, "waiting", rounds)
            data = self._training(number)
            model = load(path := self._fitted(name, data, partial(self._refit, before, number, data)))
            rounds.append(
                self._notebook.note(f"{path.stem}.json", partial(self._row, before, model, typical, data))
            )
            _log(number, rounds[-1])
        return self._finish(stop, rounds, for_test, output)

    def _finish(self, stop: str, rounds: list[dict[str, Any]], for_test: int, output: Path) -> LearnResult:
        """A whole fit from a new start, and then the test: the ends of runs of such a model."""
        name, data = f"{len(rounds):02}t", self._training(len(rounds) - 1)

        def whole_fit() -> Model:
            logger.info("fitting all %d frames", len(data))
            with muted("tnmlip.training"):
                return fit(data, species=self._species, **self._options).model

        model = load(path := self._fitted(name, data, whole_fit))
        test = self._label(name, lambda: self._choose(model, len(rounds), for_test, for_test), is_over=False)
        if test is None:
            return self._result(None, "waiting", rounds)
        result = replace(self._result(model, stop, rounds), test=_errors(model, test))
        write_atomic(output, read_bytes(path))
        write_page(
            self._notebook.folder / "curve.html", f"How {output.name} was learned", result.page_parts()
        )
        return result

    def _fitted(self, name: str, data: Dataset, make: Callable[[], Model]) -> Path:
        """The file of that step's model, for these very frames and options."""
        decisive = {key: value for key, value in self._options.items() if key not in ("threads", "callback")}
        if not (
            path := self._notebook.folder / f"{name}-{digest(decisive, data.species, *data)}.tnmlip"
        ).exists():
            make().save(path)
        return path

    def _result(self, model: Model | None, stop: str, rounds: list[dict[str, Any]]) -> LearnResult:
        notebook = self._notebook
        labels = Dataset(notebook.labels.values(), self._species)
        kinds = {frame.tags.get("config_type") for frame in labels}
        unexplored = tuple(_unexplored(self._materials, self._conditions, kinds))
        waiting = tuple(notebook.folder / "runs" / name for name in self._awaited())
        return LearnResult(
            model, labels, notebook.labels_path, stop, tuple(rounds), None, unexplored, waiting
        )

    def _spent(self) -> int:
        """A folder that still lacks its output counts, and a frame that the labeller failed on does not."""
        return len(self._notebook.labels) + len(self._awaited())

    def _awaited(self) -> list[str]:
        return (
            []
            if self._crew
            else [name for name in self._notebook.structures if name not in self._notebook.labels]
        )

    def _training(self, number: int) -> Dataset:
        """The labels up to that round, with the tests of a run that was then taken further."""
        labels = self._notebook.labels
        own = (labels[name] for name in sorted(labels) if round_of(name) <= number)
        return Dataset([*self._notebook.known, *own], self._species)

    def _choose(self, model: Model | None, number: int, size: int, runs: int | None = None) -> list[Atoms]:
        """First cells serve too if no run gets anywhere."""
        rng, data = stream(self._options.get("seed", 0), f"round {number} of {size}"), self._training(number)
        if model is None:
            return first_cells(self._materials, min(size, 3) if self._notebook.known else size, rng)
        with self._timed("exploring"), _quietly():
            explorer, runs = Explorer(model, data, self._conditions), runs or -(-size * _TYPICAL // _ROUND)
            walks = explorer.walks(self._materials, (number - 1) * _TYPICAL, runs, rng)
            chosen = choose(model, data, walks, size, rng, self._options.get("threads"))
        return chosen or first_cells(self._materials, size, rng)

    def _label(self, name: str, make: Callable[[], list[Atoms]], *, is_over: bool) -> list[Frame] | None:
        """The labelled ends of that round's runs; None while most of its files are still awaited."""
        notebook, asked = self._notebook, self._notebook.asked(name, make)
        missing = {each: notebook.structures[each] for each in asked if each not in notebook.labels}
        if self._crew is None:
            for each, atoms in missing.items():
                jobs.ask(atoms, notebook.folder / "runs" / each)
            if 2 * len(missing) > len(asked):
                return None
        elif missing and not is_over:
            with self._timed("labelling"):
                for each, frame in self._crew.label(missing, notebook.folder / "runs"):
                    notebook.add({each: frame})
            notebook.reread()
        found = (notebook.labels.get(each) for each in asked)
        return [frame for frame in found if frame and frame.tags.get("chosen_as") in ("typical", "failing")]

    def _read_outputs(self) -> None:
        """Of all rounds, however late. A label stays as it is until its output changes."""
        notebook, fresh = self._notebook, dict[str, Frame]()
        for name, atoms in notebook.structures.items():
            if frame := jobs.output_for(atoms, notebook.folder / "runs" / name):
                tags = {"read_as": digest(frame)}
                if (
                    name not in notebook.labels
                    or notebook.labels[name].tags.get("read_as") != tags["read_as"]
                ):
                    fresh[name] = replace(frame, tags=tags)
        if fresh:
            notebook.add(fresh)
            notebook.reread()

    def _refit(self, model: Model | None, number: int, data: Dataset) -> Model:
        """From a new start whenever the rounds have doubled, since a minimum that few frames chose may be poor.

        In between it only takes a few steps, from the last model. The next runs will find any hole that this opens.
        """
        is_new = model is None or (number + 1).bit_count() == 1
        options = dict(self._options) if is_new else FitOptions.split(self._options)[0] | {"guard": "off"}
        options["untested"] = not is_new or options.get("untested")
        options["max_iter"] = min(_STEPS, options.get("max_iter") or _STEPS)
        with self._timed("fitting"), _quietly():
            return fit(data, species=self._species, start=None if is_new else model, **options).model

    def _row(self, before: Model | None, after: Model, ends: list[Frame], data: Dataset) -> dict[str, Any]:
        errors = [model and _errors(model, ends) for model in (before, after)]
        row = dict(zip(("before", "after"), (each and each.force_rmse for each in errors), strict=True))
        failed = sum(frame.tags["chosen_as"] == "failing" for frame in ends)
        seconds, self._seconds = dict(self._seconds), Counter()
        return {"labels": len(data) - len(self._notebook.known), **row, "failed": failed, "seconds": seconds}

    @contextmanager
    def _timed(self, part: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._seconds[part] += time.perf_counter() - began  # type: ignore[assignment]


@contextmanager
def _quietly() -> Iterator[None]:
    """A model on the way is rough, and only the last one's faults concern the user."""
    with muted("tnmlip.training"), warnings.catch_warnings(action="ignore", category=TnmlipWarning):
        yield


def _errors(model: Model, frames: list[Frame]) -> Any:
    with _quietly():
        return model.evaluate(frames) if frames else None


def _taught_little(row: Mapping[str, Any]) -> bool:
    return bool(row["before"]) and not row["failed"] and row["after"] >= _TAUGHT * row["before"] - _NOISE


def _log(number: int, row: Mapping[str, Any]) -> None:
    errors = (
        f"; on the new ones {1e3 * row['before']:.1f} meV/Å, and {1e3 * row['after']:.1f} once fitted"
        if row["before"]
        else ""
    )
    failed = f"; {row['failed']} runs broke off" if row["failed"] else ""
    times = ", ".join(f"{part} {seconds:.0f} s" for part, seconds in row["seconds"].items())
    logger.info("round %d: %d labels%s%s (%s)", number, row["labels"], errors, failed, times)


def _unexplored(
    materials: Sequence[Material], conditions: Conditions, kinds: set[str | None]
) -> Iterator[str]:
    yield f"temperatures above {conditions.temperature[1]:g} K"
    if not all(material.is_bulk for material in materials):
        yield "reactions, and contacts between molecules"
    if any(material.is_bulk for material in materials):
        low, high = conditions.pressure
        yield f"pressures far from {low:g}{f' to {high:g}' * (high > low)} GPa"
        named = {"melt": "the melt, since no run melted", "vacancy": "vacancies", "surface": "surfaces"}
        yield from (words for kind, words in named.items() if kind not in kinds)
        yield "other crystal structures, interstitials, dislocations and grain boundaries"
        if any(material.is_alloy for material in materials):
            yield "compositions far from the given ones"
