"""`Model.export`."""

from collections.abc import Iterable
from pathlib import Path

from tnmlip import limits
from tnmlip.adapter import EnginePotential, Potential
from tnmlip.data import Source, read
from tnmlip.deploy import library
from tnmlip.deploy.precision import checked_rounding
from tnmlip.errors import InputError
from tnmlip.files import PathLike, write_atomic
from tnmlip.model.checks import warn
from tnmlip.model.committee import FAR, FAR_SHARE, NUDGE, WATCH
from tnmlip.model.elements import cut_down
from tnmlip.model.parameters import Parametrised
from tnmlip.terms import local_part


def export(
    model: Parametrised,
    path: PathLike,
    *,
    drop_core: bool,
    cpu: str | None,
    grades: Source | None,
    precision: str,
    species: str | Iterable[str] | None,
    unsafe: bool,
) -> float | None:
    model = cut_down(model, species)
    if precision not in ("double", "single"):
        raise InputError(f"--precision is {precision!r}; use double or single")
    if model.record.get("safe") is False and not unsafe:
        cause = f"it {model.record['stability']}" if "stability" in model.record else "its fit has not ended"
        raise InputError(
            f"{path}: the model is not safe for molecular dynamics: {cause}; --unsafe exports it anyway"
        )
    suffix = Path(path).suffix.lower()
    if drop_core and model.potential.core is not None:
        model = Parametrised(model.potential.with_core(None), model.factors, model.record, model.committee)
    model.require_finite(path)
    if suffix == library.SUFFIX:
        error = (
            checked_rounding(model.local.potential, model.arrays, str(path))
            if precision == "single"
            else None
        )
        write_atomic(path, _compiled(model, str(path), cpu or "native", grades, single=precision == "single"))
        return error
    if flag := "--cpu" if cpu is not None else "--precision" * (precision == "single"):
        raise InputError(f"{path}: {flag} is for a compiled model, whose name ends in .so; leave it out")
    _check_foreign(model.potential, path)
    if grades is None:
        if suffix == ".almtp":
            warn(f"{path}: it gets no active set, so MLIP cannot grade with it; give --grades TRAIN")
        write_atomic(path, model.potential.export(model.arrays))
    elif suffix == ".almtp":
        from tnmlip.model.grading.almtp import almtp

        write_atomic(path, almtp(model, read(grades, model.species)))
    else:
        raise InputError(f"{path}: only a .so or an .almtp can hold grades; leave --grades out")
    return None


def _compiled(model: Parametrised, place: str, cpu: str, grades: Source | None, *, single: bool) -> bytes:
    potential, matrices = model.potential, None
    description = f"{potential.name} of {' '.join(model.species)}, cutoff {model.cutoff:g}"
    description += "" if potential.core is None else ", with a ZBL core"
    description += ", in single precision" * single
    if grades is not None:
        from tnmlip.model.grading.grades import Grades

        if (size := 8 * potential.parameter_count * model.counts.total) > limits.MAX_GRADE_BYTES:
            raise InputError(
                f"{place}: its grades would take {size / 2**20:.0f} MiB, over the limit of "
                f"{limits.MAX_GRADE_BYTES / 2**20:.0f}; dump frames, and give them to `tnmlip grade`"
            )
        matrices, description = Grades(model.local, grades).matrices, f"{description}, with grades"
    bars = None
    if committee := model.committee:
        (floor, multiple), members = committee.force, committee.members(model.factors)
        bars = library.Bars(members, WATCH, floor, multiple / NUDGE, FAR * committee.usual, FAR_SHARE)
        description += ", with error bars"
    return library.compile_library(
        potential, model.arrays, description, cpu, place, matrices, bars, single=single
    )


def _check_foreign(potential: Potential, path: PathLike) -> None:
    if terms := local_part(potential)[1]:
        raise InputError(
            f"{path}: that format cannot hold this model's {' and '.join(terms)}; export it as .so"
        )
    if not potential.provides("export"):
        way_out = (
            "export it as .so for LAMMPS" if isinstance(potential, EnginePotential) else "use its calculator"
        )
        other = {".mtp": "mtp", ".almtp": "mtp", ".yace": "ace", ".txt": "nep"}.get(Path(path).suffix.lower())
        way_out += f", or fit the data again with --potential {other}" if other else ""
        raise InputError(f"{path}: no other program reads {potential.name} models; {way_out}")
    if Path(path).suffix.lower() not in potential.suffixes:
        raise InputError(
            f"{path}: an exported {potential.name} needs a name that ends in {potential.suffixes[0]} or .so"
        )
    if potential.core is not None and not potential.exports_core:
        raise InputError(
            f"{path}: a {potential.suffixes[0]} file cannot hold this model's ZBL core; "
            "export it as .so, or give --drop-core to export the model without it"
        )
