"""Flags that several commands share. Their names are those of the library's keywords."""

import argparse
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from tnmlip.adapter import find_adapter, installed_adapters
from tnmlip.data import Dataset, read
from tnmlip.data.sampling import hold_out
from tnmlip.errors import InputError
from tnmlip.files import check_writable
from tnmlip.model import Model, load
from tnmlip.model.shard import Weights
from tnmlip.optimize import OPTIMIZERS
from tnmlip.training.inputs import default_potential

Parser = argparse.ArgumentParser
Group = Any
"""What `add_argument_group` returns, which has no public name."""
_READING = (
    *("energy_key", "force_key", "stress_key", "virial_key", "cfg_stress", "cfg_types"),
    *(
        "energy_unit",
        "length_unit",
        "stress_unit",
        "shear_order",
        "keep_unconverged",
        "sigma_weights",
        "config_type_weights",
    ),
)
WEIGHTS = ("energy_weight", "force_weight", "stress_weight")
SEARCH = ("trust_units", "trust_labels", "prior", "max_iter", "seed", "scheduler", "threads", *WEIGHTS)
SIZE = ("method", "rank", "keep", "optimizer")
SAFETY = ("guard", "untested", "core", "isolated_energy", "charges", "dispersion", "add_dispersion")
REFERENCE = ("reference", "reference_for")
MODEL_FILES = "a .tnmlip, .mtp, .almtp, .yace or nep.txt file"
_ADAPTER_PREFIX = "adapter:"


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The flags that were given, as keywords. The defaults stand once, in the library."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def add_output(parser: Parser, metavar: str, help: str, *, required: bool = True) -> None:
    parser.add_argument("-o", "--output", required=required, metavar=metavar, help=help)
    parser.add_argument("--force", action="store_true", help="overwrite existing files")


def check_outputs(paths: Iterable[str | Path], inputs: Iterable[str], *, overwrite: bool) -> None:
    """Refuse, before any work, outputs that cannot be written or that would replace the data."""
    sources = {Path(name).resolve() for name in inputs}
    for path in paths:
        if Path(path).resolve() in sources:
            raise InputError(f"{path}: is also an input; choose another name")
        check_writable(path, overwrite=overwrite)


def add_json(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of tables")


def add_species(parser: Parser | Group) -> None:
    parser.add_argument(
        "--species", metavar="A,B", help="the elements in type order, for .cfg and .mtp files"
    )


def add_reading(parser: Parser) -> None:
    group = parser.add_argument_group("reading data")
    add_species(group)
    for label in ("energy", "force", "stress", "virial"):
        group.add_argument(
            f"--{label}-key", metavar="KEY", help=f"where the {label} is; 'none' leaves it out"
        )
    group.add_argument(
        "--cfg-stress", choices=("plus", "minus", "ignore"), help="the sign of a .cfg's Stress:"
    )
    group.add_argument("--cfg-types", choices=("index", "atomic-number"), help="what a .cfg's types are")
    group.add_argument(
        "--energy-unit",
        metavar="UNIT",
        help="where a file names none: eV, meV, hartree, Ry, kcal/mol or kJ/mol",
    )
    group.add_argument("--length-unit", metavar="UNIT", help="likewise: angstrom, bohr, nm or pm")
    group.add_argument(
        "--stress-unit", metavar="UNIT", help="likewise, such as GPa; -GPa if compression is positive"
    )
    group.add_argument(
        "--shear-order",
        action="append",
        metavar="FILE=ORDER",
        help="what that file's stresses xy,yz,xz really are, such as old.json=xy,xz,yz; may be repeated",
    )
    group.add_argument(
        "--keep-unconverged", action="store_true", help="keep DFT steps whose SCF did not converge"
    )
    group.add_argument(
        "--sigma-weights", action="store_true", help="weigh by 1/σ², from GAP's energy_sigma and the like"
    )
    group.add_argument(
        "--config-type-weights",
        metavar="TYPE=W,...",
        help="such as bulk=2,liquid=0.1:1:0 (energy:force:stress)",
    )


def read_data(
    arguments: argparse.Namespace,
    paths: Sequence[str],
    species: Sequence[str] | None = None,
    *,
    random_alloy: bool = False,
) -> Dataset:
    """`species` stands in for `--species`. Structures to start from are read with `random_alloy`."""
    for rule in arguments.shear_order or ():
        if "=" not in rule and vars(arguments).setdefault("first_read", paths) != paths:
            raise InputError(f"--shear-order would alter every file; name its own, as in FILE={rule}")
    return read(paths, arguments.species or species, random_alloy=random_alloy, **given(arguments, _READING))


def read_data_for(arguments: argparse.Namespace, paths: Sequence[str], model: Model) -> Dataset:
    return Dataset(read_data(arguments, paths, model.species), model.species)


def with_valid(arguments: argparse.Namespace, data: Dataset) -> tuple[Dataset, Dataset | None]:
    """The frames to fit, and those that `--valid` names or holds out."""
    names = arguments.valid or []
    shares = [name for name in names if re.fullmatch(r"[-+.\de]*\d%?", name) and not Path(name).exists()]
    if not shares:
        return data, Dataset(read_data(arguments, names, data.species), data.species) if names else None
    if len(names) > 1:
        raise InputError("--valid takes files, or one share such as 0.1, but not both")
    try:
        share = float(shares[0].removesuffix("%")) / (100 if shares[0].endswith("%") else 1)
    except ValueError:
        raise InputError(f"--valid {shares[0]}: neither a file nor a share such as 0.1") from None
    return hold_out(data, share)


def add_model_and_data(parser: Parser, help: str) -> None:
    parser.add_argument("model", metavar="MODEL", help=MODEL_FILES)
    parser.add_argument("data", nargs="+", metavar="DATA", help=help)


def load_model_and_data(arguments: argparse.Namespace) -> tuple[Model, Dataset]:
    model = load(arguments.model, arguments.species)
    return model, read_data_for(arguments, arguments.data, model)


def add_reference(parser: Parser) -> None:
    parser.add_argument(
        "--reference",
        metavar="LABELLER",
        help="to compare with: a name such as emt or chgnet, a model, or file.py:name for an ASE calculator",
    )
    parser.add_argument(
        "--reference-for",
        metavar="NAME,...",
        help="ask it only for some of curve, bulk_modulus, elastic, vacancies, migration, interstitials, frenkel, "
        "surfaces and phonons",
    )


def add_weights(parser: Parser) -> None:
    group = parser.add_argument_group("the loss")
    for name, default in vars(Weights()).items():
        group.add_argument(
            f"--{name}-weight", type=float, metavar="W", help=f"of the {name} errors; default {default:g}"
        )
    add_threads(parser)


def add_threads(parser: Parser) -> None:
    parser.add_argument("--threads", type=int, metavar="N", help="default OMP_NUM_THREADS, else all cores")


def add_size(parser: Parser) -> Group:
    group = parser.add_argument_group("the size of the radial tensors")
    group.add_argument(
        "--method",
        metavar="NAME",
        help="their format: one of the methods below, a sum such as mf+sparse, or an einsum",
    )
    group.add_argument("--rank", metavar="R", help="5, 4,8,4, 2/2/1 for several blocks, or auto")
    group.add_argument("--keep", type=float, metavar="F", help="the share to store; picks method and ranks")
    return group


def add_student(parser: Parser) -> None:
    parser.add_argument(
        "--size",
        metavar="SIZE",
        help="small, medium or large: distil the model into a new ETN of that size instead",
    )


def _prior(text: str) -> str | float:
    with suppress(ValueError):
        return float(text)
    return text


def add_search(parser: Parser, *, validates: bool = True) -> Group:
    if validates:
        parser.add_argument(
            "--valid",
            action="append",
            metavar="FILE|SHARE",
            help="frames to report errors on; may be repeated. A share such as 0.1 holds them out",
        )
    group = parser.add_argument_group("the optimisation")
    group.add_argument(
        "--prior",
        type=_prior,
        metavar="auto|off|NUMBER",
        help="the strength of the pull towards smooth functions, or towards the model to start from; default auto",
    )
    group.add_argument(
        "--max-iter", type=int, metavar="N", help="the most in a stage; default 60 for lm, else 2000"
    )
    group.add_argument(
        "--seed", type=int, metavar="N", help="of the anchors, the test, and any random start; default 0"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers share the work")
    group.add_argument(
        "--trust-units", action="store_true", help="fit even if the magnitudes suggest wrong units"
    )
    group.add_argument(
        "--trust-labels",
        action="store_true",
        default=None,
        help="keep labels that the other frames contradict",
    )
    add_weights(parser)
    return group


def add_fitting(parser: Parser, *, validates: bool = True) -> Group:
    """What `fit`, `compress`, `prune` and `learn` share."""
    add_output(parser, "MODEL", "the .tnmlip file to write")
    add_json(parser)
    group = add_search(parser, validates=validates)
    group.add_argument(
        "--optimizer",
        choices=list(OPTIMIZERS),
        help="default lm (Levenberg-Marquardt), where the size allows",
    )
    group.add_argument("--resume", action="store_true", help="go on with a run that was stopped")
    safety = parser.add_argument_group("safety in molecular dynamics")
    safety.add_argument(
        "--guard",
        choices=("auto", "off"),
        help="keep atoms from collapsing onto each other; default auto, unless --prior is off",
    )
    safety.add_argument(
        "--untested",
        action="store_true",
        default=None,
        help="neither heat nor squeeze the model, nor repair it",
    )
    safety.add_argument("--core", choices=("zbl", "off"), help="a wall closer than the data, for collisions")
    safety.add_argument(
        "--isolated-energy",
        metavar="A=E,...",
        help="exact energies of lone atoms in eV; off ignores those in the data",
    )
    terms = parser.add_argument_group("beyond the cutoff")
    terms.add_argument(
        "--charges", metavar="auto|A=Q,...", help="one for each element: fitted, or given in e"
    )
    terms.add_argument(
        "--dispersion", metavar="FUNCTIONAL", help="the labels include its D3(BJ), such as pbe"
    )
    terms.add_argument("--add-dispersion", metavar="FUNCTIONAL", help="add its D3(BJ) to labels that lack it")
    add_reading(parser)
    return group


def add_potential(parser: Parser, words: Sequence[str]) -> None:
    """`--potential`, `--cutoff`, and the options of the potential that `words` name or imply."""
    group = parser.add_argument_group("the potential")
    group.add_argument(
        "--potential",
        metavar="NAME",
        help=f"{', '.join(installed_adapters())}; default a small etn, or an mtp if --level is given. "
        "With --help, shows its options",
    )
    group.add_argument(
        "--cutoff",
        type=float,
        metavar="R",
        help="how far an atom sees, in Å; default 5, or from the data with --size",
    )
    peek = Parser(prog=parser.prog, add_help=False, allow_abbrev=False)
    for flag in ("potential", "level", "min-dist", "prior", "size", "channels", "core-ranks", "depth"):
        peek.add_argument(f"--{flag}", nargs="?", const="")
    named = vars(peek.parse_known_args(words)[0])
    add_adapter_options(parser, named["potential"] or default_potential(named)["potential"])
    if not any(named.values()):  # for the help alone: were it given, the options would be an MTP's
        group.add_argument("--level", metavar="VALUE", help="fit an MTP of this level, such as 14")


def add_adapter_options(parser: Parser, name: str) -> None:
    group = parser.add_argument_group(f"options of {name}")
    for option in find_adapter(name).options:
        default = ",".join(map(str, option.default)) if isinstance(option.default, tuple) else option.default
        text = option.help if default is None else f"{option.help}; default {default}"
        flag = "--" + option.name.replace("_", "-")
        try:
            group.add_argument(
                flag,
                dest=_ADAPTER_PREFIX + option.name,
                type=option.parse,
                metavar="VALUE",
                help=text.replace("%", "%%"),
            )
        except argparse.ArgumentError:
            raise InputError(f"the potential {name} has an option {flag}, which tnmlip uses itself") from None


def adapter_options(arguments: argparse.Namespace) -> dict[str, Any]:
    found = given(arguments, [name for name in vars(arguments) if name.startswith(_ADAPTER_PREFIX)])
    return {name.removeprefix(_ADAPTER_PREFIX): value for name, value in found.items()}
