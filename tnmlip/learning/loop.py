"""Explore with the model, choose, label and refit, round after round."""

import logging
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from ase import Atoms

from tnmlip.data import Dataset, Frame
from tnmlip.errors import TnmlipWarning
from tnmlip.files import read_bytes, write_atomic
from tnmlip.labellers.working import Crew
from tnmlip.learning import jobs
from tnmlip.learning.choosing import Chooser
from tnmlip.learning.keeping import digest
from tnmlip.learning.notebook import Notebook, round_of
from tnmlip.learning.result import LearnResult
from tnmlip.logs import muted
from tnmlip.model import Model, load
from tnmlip.reporting.page import write_page
from tnmlip.training import fit
from tnmlip.training.work import stream

logger = logging.getLogger(__name__)

_ROUND, _TEST = 12, 8  # labels
_TAUGHT = 0.85
"""A round taught next to nothing if its typical frames keep that share of their force error once they are fitted."""
_STEPS = 8  # of a round's refit
_NOISE = 1e-3  # eV/Å: no labeller is meant more exactly


@dataclass
class Run:
    """Without a crew, its labels come from files. With a model to start from, every fit starts from that."""

    _notebook: Notebook
    _chooser: Chooser
    _crew: Crew | None
    _species: tuple[str, ...]
    _options: Mapping[str, Any]
    _start: Model | None
    _tolerance: float | None
    _seconds: Counter[str] = field(default_factory=Counter)

    def to_its_end(self, most: int, output: Path) -> LearnResult:
        folder, rounds = self._notebook.folder, list[dict[str, Any]]()
        for_test, model, stop = min(_TEST, most // (5 if most > 18 else 3)), self._start, "labels"
        if self._crew is None:
            self._read_outputs()
        for number in count():
            name, before, size = f"{number:02}", model, _ROUND
            if not (folder / f"{name}.extxyz").exists():
                if reason := self._reason_to_stop(rounds):
                    stop = reason
                    break
                if (size := min(_ROUND, most - for_test - self._spent())) < 1:
                    break
            was_fitted = any(folder.glob(f"{name}[.-]*tnmlip"))
            typical = self._label(name, partial(self._choose, before, number, size), is_over=was_fitted)
            if typical is None:
                return self._result(None, "waiting", rounds)
            if not (folder / f"{name}.extxyz").exists():
                stop = "exhausted"
                break
            data = self._training(number)
            model = load(path := self._fitted(name, data, partial(self._refit, number, data)))
            rounds.append(
                self._notebook.note(f"{path.stem}.json", partial(self._row, before, model, typical, data))
            )
            _log(number, rounds[-1])
        return self._finish(stop, rounds, for_test, output)

    def _reason_to_stop(self, rounds: Sequence[Mapping[str, Any]]) -> str | None:
        last = rounds[-1] if rounds else {}
        if (
            self._tolerance
            and last.get("before")
            and last["before"] <= self._tolerance
            and not last["failed"]
        ):
            return "tolerance"
        if len(rounds) > 2 and all(map(_taught_little, rounds[-2:])):
            return "size" if self._tolerance else "converged"
        return None

    def _finish(self, stop: str, rounds: list[dict[str, Any]], for_test: int, output: Path) -> LearnResult:
        """A whole fit from a new start, and then the test: the ends of runs of such a model."""
        name, data = f"{len(rounds):02}t", self._training(len(rounds) - 1)

        def whole_fit() -> Model:
            logger.info("fitting all %d frames", len(data))
            with muted("tnmlip.training"):
                return fit(data, species=self._species, start=self._start, **self._options).model

        model = load(path := self._fitted(name, data, whole_fit))
        test = self._label(
            name, partial(self._choose, model, len(rounds), for_test, is_test=True), is_over=False
        )
        if test is None:
            return self._result(None, "waiting", rounds)
        result = self._result(model, stop, rounds)
        result = replace(
            result, test=_errors(model, test), situations=_situations(model, result.labels, test)
        )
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
        unexplored = tuple(self._chooser.unexplored(kinds))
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

    def _choose(self, model: Model | None, number: int, size: int, *, is_test: bool = False) -> list[Atoms]:
        rng, data = stream(self._options.get("seed", 0), f"round {number} of {size}"), self._training(number)
        if model is None:
            return self._chooser.first_cells(min(size, 3) if self._notebook.known else size, rng)
        with self._timed("exploring"), quietly():
            if is_test:
                return self._chooser.for_test(model, data, size, rng)
            return self._chooser.for_round(model, data, number - (self._start is None), size, rng)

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

    def _refit(self, number: int, data: Dataset) -> Model:
        """A few steps of each stage. The next runs test it, so its own test comes only as the rounds double."""
        options = dict(self._options)
        options["untested"] = options.get("untested") or (number + 1).bit_count() > 1 or bool(self._start)
        options["max_iter"] = min(_STEPS, options.get("max_iter") or _STEPS)
        with self._timed("fitting"), quietly():
            return fit(data, species=self._species, start=self._start, **options).model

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
def quietly() -> Iterator[None]:
    """A model on the way is rough, and only the last one's faults concern the user."""
    with muted("tnmlip.training"), warnings.catch_warnings(action="ignore", category=TnmlipWarning):
        yield


def _errors(model: Model, frames: list[Frame]) -> Any:
    with quietly():
        return model.evaluate(frames) if frames else None


def _situations(model: Model, labels: Dataset, test: list[Frame]) -> dict[str, dict[str, Any]]:
    found = {}
    for kind, number in Counter(frame.tags.get("config_type", "other") for frame in labels).items():
        errors = _errors(model, [frame for frame in test if frame.tags.get("config_type") == kind])
        found[kind] = {"labels": number, "force_rmse": errors and errors.force_rmse}
    return found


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
