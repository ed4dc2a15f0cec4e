"""`learn`: explore with the model, choose, label and refit, round after round."""

import logging
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from functools import partial
from itertools import count
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from tnmlip.cluster import connect
from tnmlip.data import Dataset, Frame, Source, read
from tnmlip.errors import FitError, InputError, TnmlipWarning
from tnmlip.files import PathLike, check_writable
from tnmlip.labellers import Labeller, find_labeller
from tnmlip.learning.cells import Material
from tnmlip.learning.choosing import choose, first_cells
from tnmlip.learning.exploring import Conditions, Explorer
from tnmlip.learning.labelling import label_from_files, label_here, label_on_workers
from tnmlip.learning.notebook import Notebook
from tnmlip.learning.result import LearnResult
from tnmlip.logs import muted
from tnmlip.model import Model, load
from tnmlip.model.checks import warn
from tnmlip.reporting.page import write_page
from tnmlip.training import fit
from tnmlip.training.options import FitOptions
from tnmlip.training.plan import stream
from tnmlip.training.running.checkpoint import fingerprint

logger = logging.getLogger(__name__)

Range = str | float | Sequence[float]
_ROUND, _TYPICAL = 12, 8  # labels in a round, and how many of them are the ends of its runs
_TAUGHT = 0.85
"""A round taught next to nothing if its typical frames keep that share of their force error once they are fitted."""
_MOST_FAILURES = 4  # in a row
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
        resume: Go on with the run that left those files. With "files" that needs no asking.
        force: Begin anew instead. Earlier labels are renamed, and never deleted.
        scheduler: A Dask `Client` or its scheduler's address, whose workers are to compute the labels.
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
    given, known = (
        read(structures, species).unlabelled(),
        Dataset([]) if data is None else read(data, species),
    )
    resume = resume or (found is None and not force)
    check_writable(path, overwrite=resume or force)
    options = _with_model(options)
    materials = [Material(frame, atoms) for frame in given]
    run = _Run(materials, conditions, found, Dataset([*given, *known], species).species, known, options)
    settings = {"labeller": found.name if found else "files", "structures": fingerprint(given + known)[:12]}
    settings |= {**conditions._asdict(), "atoms": atoms}  # type: ignore[dict-item]
    with ExitStack() as stack:
        if scheduler is not None:
            run.client = stack.enter_context(connect(scheduler))
        result = run.to_its_end(Notebook(path, settings, resume=resume, force=force), labels)
    if result.model:
        result.model.save(path)
        write_page(
            path.with_name(f"{path.stem}-learning") / "curve.html",
            f"How {path.name} was learned",
            result.page_parts(),
        )
    return result


def default_potential(options: Iterable[str]) -> str:
    """For options of these names."""
    return "mtp" if {"level", "min_dist"}.intersection(options) else "etn"


def _with_model(options: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value is not None}
    given.setdefault("potential", default_potential(given))
    is_open = given["potential"] == "etn" and given.keys().isdisjoint(
        ["size", "channels", "core_ranks", "depth"]
    )
    return given | {"size": "small"} if is_open else given


def _range(flag: str, given: Range, least: float) -> tuple[float, float]:
    try:
        values = np.array(given.split(":") if isinstance(given, str) else given, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.array([])
    if not (0 < len(values) <= 2 and least <= values[0] <= values[-1] and np.abs(values).max() <= 1e6):
        raise InputError(f"{flag} is {given!r}; give LOW:HIGH, such as {'300:1600' if least > 0 else '0:10'}")
    return float(values[0]), float(values[-1])


class _Run:
    """It refuses wrong options of the fit as it is made, before any label is asked for."""

    def __init__(
        self,
        materials: list[Material],
        conditions: Conditions,
        labeller: Labeller | None,
        species: tuple[str, ...],
        known: Dataset,
        options: Mapping[str, Any],
    ) -> None:
        self._materials, self._conditions, self._labeller, self._known = (
            materials,
            conditions,
            labeller,
            known,
        )
        self._species, self._options, self._seed = species, options, options.get("seed", 0)
        self._calculators, self._seconds, self._failures = dict[str, Any](), Counter[str](), 0
        self.client: Any = None
        cells = [
            replace(each, energy=0.0)
            for each in first_cells(materials, 3 * len(materials), np.random.default_rng(0))
        ]
        with _quietly():
            plain = {**options, "max_iter": 0, "prior": "off", "trust_units": True, "energy_weight": 1.0}
            fit(cells, species=species, **plain)

    def to_its_end(self, notebook: Notebook, most: int) -> LearnResult:
        self._notebook, self._asked, rounds = notebook, list[Frame](), list[dict[str, Any]]()
        for_test, model, stop = min(_TYPICAL, most // 3), None, "labels"
        for number in count():
            path, before = notebook.folder / f"{number:02}.tnmlip", model
            is_begun = path.with_suffix(".extxyz").exists()
            if not is_begun and (room := most - for_test - self._spent()) < 1:
                break
            size = _ROUND if is_begun else min(_ROUND, room)
            typical = self._label(
                f"{number:02}", partial(self._choose, before, number, size), is_done=path.exists()
            )
            if typical is None:
                return self._result(None, "waiting", rounds)
            if not path.exists():
                self._refit(before, number).save(path)
            model = load(path)
            rounds.append(notebook.note(f"{number:02}.json", partial(self._row, before, model, typical)))
            _log(number, rounds[-1])
            if len(rounds) > 2 and all(map(_taught_little, rounds[-2:])):
                stop = "converged"
                break
        return self._finish(stop, rounds, for_test)

    def _finish(self, stop: str, rounds: list[dict[str, Any]], for_test: int) -> LearnResult:
        """A whole fit from a new start, and then the test: the ends of runs of that very model."""
        name = f"{len(rounds):02}t"
        if not (path := self._notebook.folder / f"{name}.tnmlip").exists():
            logger.info("fitting all %d frames", len(data := self._training(name)))
            with muted("tnmlip.training"):
                fit(data, species=self._species, **self._options).model.save(path)
        model = load(path)
        test = self._label(name, lambda: self._choose(model, len(rounds), for_test, for_test), is_done=False)
        if test is None:
            return self._result(None, "waiting", rounds)
        return replace(self._result(model, stop, rounds), test=_errors(model, test))

    def _result(self, model: Model | None, stop: str, rounds: list[dict[str, Any]]) -> LearnResult:
        notebook = self._notebook
        labels = Dataset(notebook.labels.values(), self._species)
        missing = [notebook.folder / "runs" / frame.tags["label"] for frame in self._missing(self._asked)]
        kinds = {frame.tags.get("config_type") for frame in labels}
        unexplored = tuple(_unexplored(self._materials, self._conditions, kinds))
        waiting = () if self._labeller else tuple(missing)
        return LearnResult(
            model, labels, notebook.labels_path, stop, tuple(rounds), None, unexplored, waiting
        )

    def _spent(self) -> int:
        """A folder that still lacks its output counts, and a frame that the labeller failed on does not."""
        return len(self._notebook.labels) + (0 if self._labeller else len(self._missing(self._asked)))

    def _missing(self, frames: Iterable[Frame]) -> list[Frame]:
        return [frame for frame in frames if frame.tags["label"] not in self._notebook.labels]

    def _training(self, without: str = "none") -> Dataset:
        labels = self._notebook.labels
        return Dataset(
            [*self._known, *(labels[name] for name in sorted(labels) if not name.startswith(without))],
            self._species,
        )

    def _choose(self, model: Model | None, number: int, size: int, runs: int | None = None) -> list[Frame]:
        """First cells serve too if no run gets anywhere."""
        rng, data = stream(self._seed, f"round {number} of {size}"), self._training()
        if model is None:
            return first_cells(self._materials, min(size, 3) if self._known else size, rng)
        with self._timed("exploring"), _quietly():
            explorer, runs = Explorer(model, data, self._conditions), runs or -(-size * _TYPICAL // _ROUND)
            walks = explorer.walks(self._materials, (number - 1) * _TYPICAL, runs, rng)
            chosen = choose(model, data, walks, size, rng, self._options.get("threads"))
        return chosen or first_cells(self._materials, size, rng)

    def _label(self, name: str, make: Callable[[], list[Frame]], *, is_done: bool) -> list[Frame] | None:
        """The labelled ends of that round's runs; None while most of its files are still awaited."""
        notebook, asked = self._notebook, self._notebook.asked(name, make)
        self._asked += asked
        with self._timed("labelling"):
            if self._labeller is None:
                for frame in label_from_files(self._missing(asked), notebook.folder / "runs"):
                    notebook.add(frame)
            elif not is_done:
                self._calculate(self._missing(asked), self._labeller)
        notebook.reread()
        if 2 * len(self._missing(asked)) > len(asked) and not self._labeller:
            return None
        found = (notebook.labels.get(frame.tags["label"]) for frame in asked)
        return [frame for frame in found if frame and frame.tags.get("chosen_as") in ("typical", "failing")]

    def _calculate(self, frames: list[Frame], labeller: Labeller) -> None:
        here = self.client is None
        for frame, failure in (
            label_here(frames, labeller, self._calculators)
            if here
            else label_on_workers(frames, labeller, self.client)
        ):
            self._failures = self._failures + 1 if failure else 0
            if not failure:
                self._notebook.add(frame)
            elif self._failures < _MOST_FAILURES:
                warn(
                    f"{labeller.name} failed on the structure {frame.tags['label']}, which is left out: {failure}"
                )
            else:
                raise FitError(
                    f"{labeller.name} failed on {self._failures} structures in a row, last with: {failure}. "
                    "Mend it, and go on with --resume"
                )

    def _refit(self, model: Model | None, number: int) -> Model:
        """From a new start whenever the rounds have doubled, since a minimum that few frames chose may be poor.

        In between it only takes a few steps, at the same prior. The next runs will find any hole that this opens.
        """
        shared = {each.name for each in fields(FitOptions)} | {
            f"{each}_weight" for each in ("energy", "force", "stress")
        }
        is_new = model is None or (number + 1).bit_count() == 1
        options = {name: value for name, value in self._options.items() if is_new or name in shared}
        if model and not is_new:
            options |= {"prior": model.record["prior"], "guard": "off"}
        options["max_iter"] = min(_STEPS, options.get("max_iter") or _STEPS)
        with self._timed("fitting"), _quietly():
            return fit(
                self._training(), species=self._species, start=None if is_new else model, **options
            ).model

    def _row(self, before: Model | None, after: Model, ends: list[Frame]) -> dict[str, Any]:
        errors = [model and _errors(model, ends) for model in (before, after)]
        row = dict(zip(("before", "after"), (each and each.force_rmse for each in errors), strict=True))
        failed = sum(frame.tags["chosen_as"] == "failing" for frame in ends)
        seconds, self._seconds = dict(self._seconds), Counter()
        return {"labels": len(self._notebook.labels), **row, "failed": failed, "seconds": seconds}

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
