"""`learn`: checks what it is given, and sets its rounds up."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from tnmlip.active.cutting import CUT_ATOMS, MOST_ATOMS
from tnmlip.crystals.structures import without_results
from tnmlip.data import Dataset, Source, frame_from_atoms, read, read_structures
from tnmlip.data.species import MANY_SPECIES
from tnmlip.errors import InputError
from tnmlip.files import PathLike, check_writable
from tnmlip.labellers import find_labeller
from tnmlip.labellers.working import Crew
from tnmlip.learning.cells import Material, parse_situations
from tnmlip.learning.choosing import Chooser
from tnmlip.learning.exploring import Conditions
from tnmlip.learning.keeping import digest, locked
from tnmlip.learning.loop import Run, quietly
from tnmlip.learning.mining import Miner
from tnmlip.learning.notebook import Notebook
from tnmlip.learning.result import LearnResult
from tnmlip.model import Model, load
from tnmlip.model.elements import cut_down, gaining_elements
from tnmlip.training import fit
from tnmlip.training.inputs import default_potential

logger = logging.getLogger(__name__)

Range = str | float | Sequence[float]
_ATOMS = 32


def learn(
    structures: Source | None = None,
    *,
    labeller: Any,
    output: PathLike,
    temperature: Range | None = None,
    pressure: Range = 0.0,
    labels: int = 300,
    atoms: int | None = None,
    explore: str | Iterable[str] | None = None,
    start: Model | PathLike | None = None,
    from_: Source | None = None,
    tolerance: float | None = None,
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
        temperature: The lowest and the highest in K, as (300, 1600) or "300:1600". Only `structures` need it.
        output: The `.tnmlip` file. Beside NAME.tnmlip go NAME-labels.extxyz and the folder NAME-learning.
        pressure: Likewise in GPa.
        labels: Ask for at most this many.
        atoms: About this many in a cell: by default 32, or 64 in one that is cut from a large frame.
        explore: Which of "solid", "melt", "surface", "vacancy", "hop", "interstitial" and "antisite"; by default all.
        start: A model or its file, to go on from. If its labels lie beside it and are by this labeller, they
            stand for `data`.
        from_: Frames of your own simulation, whose doubtful places are to be learned, with or without `structures`.
        tolerance: Stop at this force error on new frames, in eV/Å.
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
    from_ = options.pop("from", from_)
    structures = None if isinstance(structures, list | tuple) and not structures else structures
    _check_request(structures, from_, temperature, labels, atoms, tolerance, options)
    conditions = Conditions(
        _range("--temperature", 300.0 if temperature is None else temperature, 1.0),
        _range("--pressure", pressure, -np.inf),
    )
    if (path := Path(output).expanduser()).suffix != ".tnmlip":
        raise InputError(f"{output}: a model is saved as .tnmlip; `tnmlip export` then writes other formats")
    found = None if isinstance(labeller, str) and labeller == "files" else find_labeller(labeller, species)
    name = found.name if found else "files"
    model = start if start is None or isinstance(start, Model) else load(start, species)

    def reading(types: Any) -> tuple[list[Atoms], Dataset | None, Dataset | None]:
        given = (
            []
            if structures is None
            else list(map(without_results, read_structures(structures, species or types)))
        )
        own = None if from_ is None else read(from_, species or types).unlabelled()
        known = _labels_beside(start, name) if data is None else read(data, species or types)
        Dataset([*map(frame_from_atoms, given), *(own or ()), *(known or ())], types)
        return given, own, known

    model, (given, own, known) = gaining_elements(model, reading) if model else (None, reading(None))
    check_writable(path, overwrite=True)
    materials = [Material(each, atoms or _ATOMS, parse_situations(explore)) for each in given]
    threads, bare = options.get("threads"), [*map(frame_from_atoms, given), *(own or ()), *(known or ())]
    chooser = Chooser(
        materials, conditions, Miner(own, atoms or CUT_ATOMS, threads) if own else None, threads
    )
    elements = Dataset(bare, None if model else species).species
    model, options = (_for_elements(model, elements), options) if model else (None, _with_model(options))
    _check_options(chooser, model, elements, options)
    with ExitStack() as stack:
        stack.enter_context(locked(path))
        notebook = Notebook(path, resume=resume or (found is None and not force), force=force)
        crew = found and Crew(stack, found, timeout, scheduler)
        settings = {"labeller": name, **conditions._asdict(), "atoms": atoms or _ATOMS}
        notebook.open(
            given, settings | {"frames": own and digest(*own), "start": model and model.digest[:12]}
        )
        if known:
            notebook.adopt(known)
        elements = Dataset(
            [*bare, *notebook.known, *notebook.labels.values()], None if model else species
        ).species
        run = Run(notebook, chooser, crew, model.species if model else elements, options, model, tolerance)
        return run.to_its_end(labels, path)


def _check_request(
    structures: Any,
    frames: Any,
    temperature: Any,
    labels: Any,
    atoms: Any,
    tolerance: Any,
    options: Mapping[str, Any],
) -> None:
    if structures is None and frames is None:
        raise InputError("there is nothing to learn; give a structure, or the frames of a run with --from")
    if structures is not None and temperature is None:
        raise InputError("a structure needs --temperature LOW:HIGH, such as 300:1600")
    for name, value, least in (("--labels", labels, 6), ("--atoms", _ATOMS if atoms is None else atoms, 2)):
        if not (isinstance(value, Integral) and int(value) >= least):
            raise InputError(f"{name} is {value!r}; use a whole number of at least {least}")
    if frames is not None and (atoms or 0) > MOST_ATOMS:
        raise InputError(f"--atoms is {atoms}, but a cell that is cut from a frame has at most {MOST_ATOMS}")
    if not (tolerance is None or (isinstance(tolerance, Real) and 0 < float(tolerance) < np.inf)):
        raise InputError(f"--tolerance is {tolerance!r}; give a force error in eV/Å, such as 0.05")
    if refused := [name for name in ("valid", "checkpoint", "ensemble") if options.get(name) is not None]:
        raise InputError(f"learn takes no --{refused[0]}; give it to `tnmlip fit` with the labels afterwards")


def _labels_beside(start: Model | PathLike | None, labeller: str) -> Dataset | None:
    """Those from which `learn` made the model in that file, if they are by this labeller."""
    if start is None or isinstance(start, Model):
        return None
    path = Path(start).expanduser()
    if not (path := path.with_name(f"{path.stem}-labels.extxyz")).is_file():
        return None
    frames = read(path)
    if {frame.tags.get("labeller") for frame in frames} - {None} != {labeller}:
        return None
    logger.info("the %d labels of %s count too", len(frames), path)
    return frames


def _for_elements(model: Model, elements: Sequence[str]) -> Model:
    """A model of the whole periodic table is too large to refit, so it is cut down to those."""
    if len(model.species) < MANY_SPECIES or not model.potential.provides("with_species"):
        return model
    logger.info("the model to start from is cut down to %s", ", ".join(elements))
    return cut_down(model, elements)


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


def _check_options(
    chooser: Chooser, start: Model | None, species: Sequence[str], options: Mapping[str, Any]
) -> None:
    """Wrong options of the fit are refused before any label is asked for."""
    cells = chooser.first_cells(3 * max(len(chooser.materials), 1), np.random.default_rng(0))
    frames = [replace(frame_from_atoms(each), energy=0.0) for each in cells]
    with quietly():
        plain = {**options, "max_iter": 0, "prior": "off", "trust_units": True, "energy_weight": 1.0}
        fit(frames, species=None if start else species, start=start, **plain)
