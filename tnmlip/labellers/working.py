"""Who calculates the labels: one worker here, or one for each thread of a Dask cluster."""

import os
import tempfile
import threading
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import count
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.stress import voigt_6_to_full_3x3_stress

from tnmlip.cluster import connect
from tnmlip.data import Frame, frame_from_atoms
from tnmlip.data.checks import check_frame
from tnmlip.data.frame import CHARGES, MOMENTS
from tnmlip.errors import FitError, InputError
from tnmlip.labellers.calculating import InProcess, LabelError, Results
from tnmlip.labellers.finding import Address, Labeller, describe
from tnmlip.labellers.process import LOG, Process
from tnmlip.model.checks import warn

_MOST_FAILURES = 4  # in a row
_workers: dict[str, dict[int, InProcess | Process]] = {}
"""Those of this process, by their crew and their thread."""


@dataclass(eq=False)
class _Hire:
    """A crew's terms. Dask would take a tuple apart."""

    labeller: Labeller
    timeout: float | None
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def worker(self) -> InProcess | Process:
        own, thread = _workers.setdefault(self.key, {}), threading.get_ident()
        if thread not in own:
            is_named = isinstance(self.labeller.make, Address)
            own[thread] = Process(self.labeller, self.timeout) if is_named else InProcess(self.labeller)
        return own[thread]

    def start(self) -> None:
        self.worker()

    def label(self, atoms: Atoms, home: Path, name: str) -> Results | str:
        """Or the cause of the failure. A folder is kept only if something was written into it."""
        folder = None if self.labeller.is_tame else _new_folder(home, name)
        try:
            return self.worker().label(atoms, folder)
        except LabelError as error:
            return str(error)
        finally:
            if folder:
                with suppress(OSError):
                    if not (folder / LOG).stat().st_size:
                        (folder / LOG).unlink()
                with suppress(OSError):
                    folder.rmdir()


def _dismiss(key: str) -> None:
    for worker in _workers.pop(key, {}).values():
        worker.close()


def _new_folder(home: Path, name: str) -> Path:
    """A second try never meets the files of the first."""
    if not home.is_dir():  # a cluster's worker with a disk of its own
        return Path(tempfile.mkdtemp(prefix=f"tnmlip-{name}-"))
    for attempt in count(1):
        with suppress(FileExistsError):
            (folder := home / (name + f"-try{attempt}" * (attempt > 1))).mkdir()
            break
    return folder


class Crew:
    """A labeller that is loaded and ready, until that stack closes.

    Raises:
        InputError: It does not load.
    """

    def __init__(self, stack: ExitStack, labeller: Labeller, timeout: float | None, scheduler: Any) -> None:
        if timeout is not None and not (isinstance(timeout, Real) and 0 < timeout < threading.TIMEOUT_MAX):
            raise InputError(f"--timeout is {timeout!r}; give a positive number of seconds")
        if timeout and not (labeller.is_tame or isinstance(labeller.make, Address)):
            raise InputError(
                "a timeout needs a process that can be stopped; name the labeller as file.py:name"
            )
        self.name, self._hire, self._failures = labeller.name, _Hire(labeller, timeout), 0
        self._client = None if scheduler is None else stack.enter_context(connect(scheduler))
        self._futures = dict[Any, str]()
        stack.callback(self._close)
        if self._client is None:
            self._hire.start()
        else:
            self._client.submit(self._hire.start, pure=False).result()

    def label(self, structures: Mapping[str, Atoms], home: Path) -> Iterator[tuple[str, Frame]]:
        """As they get ready, each in the folder of its name under `home`. One that fails is left out.

        Raises:
            FitError: The labeller keeps failing.
        """
        if not self._hire.labeller.is_tame:
            home.mkdir(exist_ok=True)
        for name, outcome in self._outcomes(structures, home.absolute()):
            try:
                frame = _labelled(structures[name], outcome)
            except (LabelError, InputError) as error:
                self._failures += 1
                cause = str(error) + f" (its files are in {home / name})" * (home / name).exists()
                if self._failures >= _MOST_FAILURES:
                    raise FitError(
                        f"{self.name} failed on {self._failures} structures in a row, last with: {cause}. "
                        "Mend it, and go on with --resume"
                    ) from None
                warn(f"{self.name} failed on the structure {name}, which is left out: {cause}")
            else:
                self._failures = 0
                yield name, frame

    def _outcomes(self, structures: Mapping[str, Atoms], home: Path) -> Iterator[tuple[str, Results | str]]:
        if self._client is None:
            yield from ((name, self._hire.label(atoms, home, name)) for name, atoms in structures.items())
            return
        from distributed import KilledWorker, as_completed

        self._futures = {
            self._client.submit(self._hire.label, atoms, home, name, pure=False): name
            for name, atoms in structures.items()
        }
        for future in as_completed(self._futures, loop=self._client.loop):
            try:
                yield self._futures[future], future.result()
            except KilledWorker as error:
                yield self._futures[future], describe(error)

    def _close(self) -> None:
        if self._client is None:
            _dismiss(self._hire.key)
            return
        with suppress(Exception):  # a cluster that is gone has no workers left
            self._client.cancel(list(self._futures))
            self._client.run(_dismiss, self._hire.key)


def _labelled(atoms: Atoms, results: Results | str) -> Frame:
    if isinstance(results, str):
        raise LabelError(results)
    frame = replace(frame_from_atoms(atoms), energy=results["energy"], forces=results["forces"])
    if "stress" in results:
        frame = replace(frame, virial=-frame.volume * voigt_6_to_full_3x3_stress(results["stress"]))
    check_frame(replace(frame, origin="its result"))
    return replace(frame, tags={"magmom": f"{results['magmom']:.4f}"} if "magmom" in results else {})


def described(label: Frame, atoms: Atoms, labeller: str) -> Frame:
    """With a record of what the labeller was given besides the positions."""
    tags = {key: str(value) for key, value in atoms.info.items() if np.isscalar(value)}
    initial = {name: atoms.arrays[name] for name in (MOMENTS, CHARGES) if name in atoms.arrays}
    return replace(label, tags={**tags, **label.tags, "labeller": labeller}, initial=initial)


@contextmanager
def calculator_of(labeller: Labeller, timeout: float | None) -> Iterator[Any]:
    """An ASE calculator. One that is given by name works in its own process, and in folders that do not last."""
    if not isinstance(labeller.make, Address):
        yield labeller.loaded()()
        return
    with ExitStack() as stack:
        # An MPI program needs a folder that all its nodes see.
        place = "." if os.access(".", os.W_OK) else None
        home = stack.enter_context(tempfile.TemporaryDirectory(prefix="tnmlip-reference-", dir=place))
        yield _Proxy(Crew(stack, labeller, timeout, None)._hire, Path(home).absolute())


class _Proxy(Calculator):
    def __init__(self, hire: _Hire, home: Path) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.implemented_properties = ["energy", "free_energy", "forces", "stress"]
        self._hire, self._home, self._numbers = hire, home, count(1)

    def calculate(self, atoms: Any = None, *_: Any) -> None:
        super().calculate(atoms)  # type: ignore[no-untyped-call]
        bare = atoms.copy()
        bare.set_constraint()
        if isinstance(results := self._hire.label(bare, self._home, str(next(self._numbers))), str):
            raise LabelError(f"the calculator failed: {results}")
        self.results = results | {"free_energy": results["energy"]}
