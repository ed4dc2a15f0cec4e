"""Reads and writes `nep.txt`. docs/nep.md describes it."""

import re
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
from ase.data import chemical_symbols

from tnmlip import InputError, limits
from tnmlip.arrays import Array
from tnmlip.files import decode
from tnmlip_nep.form import FLEXIBLE, Form, checked
from tnmlip_nep.gpumd import check_sizes, neighbour_room, small_constants
from tnmlip_nep.wall import ENTRIES, check_reach, universal_wall

FIRST_WORD = re.compile(r"\s*nep\d?(_\w+)*[ \t]+\d+[ \t]+[A-Z]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_OTHER_MODELS = {
    "charge": "charges",
    "dipole": "dipoles",
    "polarizability": "polarisability",
    "temperature": "a free energy",
    "vdw": "dispersion",
}
_SATURATED = 20.0  # its tanh is 1 to rounding


class NepFile(NamedTuple):
    """E_i = Σ_h outputs[z, h] · tanh(Σ_d hidden[z, h, d] · scales[d] · q_d + biases[z, h]) + constants[z].

    Attributes:
        radials: The coefficients for the radial and for the angular descriptors, by centre, neighbour, n and k.
        wall: For a flexible wall, each pair's entries.
    """

    species: tuple[str, ...]
    form: Form
    radials: list[Array]
    hidden: Array
    biases: Array
    outputs: Array
    constants: Array
    scales: Array
    wall: Array | None


class _Head(NamedTuple):
    """`wall_factor` is above 0 for the wall that followed the covalent radii up to GPUMD 4.6."""

    species: tuple[str, ...]
    form: Form
    has_own_constants: bool
    wall_factor: float


class _Lines:
    """Blank ones are skipped."""

    def __init__(self, content: bytes, place: str) -> None:
        lines = enumerate((text := decode(content, place)).split("\n"), 1)
        self._left, self._place, self.number = [each for each in lines if each[1].strip()][::-1], place, 1
        self._is_ended = text[-1:].isspace()

    def __len__(self) -> int:
        return len(self._left)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._place}, line {self.number}: {cause}")

    def words(self, wanted: str) -> list[str]:
        if not self._left:
            raise self.error(f"the file ends before {wanted}; it is cut short, so copy it again")
        self.number, text = self._left.pop()
        return text.split()

    def numbers(self, keyword: str) -> list[Any]:
        first, *words = self.words(f"the line `{keyword}`")
        if first != keyword or not all(len(each) < 40 and _NUMBER.fullmatch(each) for each in words):
            raise self.error(
                f"expected `{keyword}` and its numbers, not {' '.join([first, *words])[:60]!r}; mend it"
            )
        return [int(each) if each.isdigit() else float(each) for each in words]

    def field(self, name: str, numbers: list[Any], species: int) -> tuple[Any, ...]:
        try:
            return checked(name, tuple(numbers), species)
        except InputError as error:
            raise self.error(str(error)) from None

    def parameters(self, count: int) -> Array:
        """All that are left."""
        values, before, words = [], "", [""]
        for number in range(count):
            before, words = words[0], self.words(f"parameter {number + 1} of {count}")
            if len(words) > 1 or not _NUMBER.fullmatch(words[0]) or abs(float(words[0])) > limits.MAX_LABEL:
                raise self.error(
                    f"expected one finite number, not {' '.join(words)[:60]!r}; the file is damaged"
                )
            values.append(float(words[0]))
        if self._left:
            self.words("")
            raise self.error(f"the head calls for {count} parameters, but there are more; check its sizes")
        if not self._is_ended and "e" in before.lower() and not re.search(r"[eE][+-]\d\d", words[0]):
            raise self.error("the last number lacks its exponent; the file is cut short, so copy it again")
        return np.array(values)


def read_nep(content: bytes, place: str) -> NepFile:
    lines = _Lines(content, place)
    species, form, has_own_constants, wall_factor = _head(lines)
    count, neurons, size = len(species), form.neuron, form.descriptor_count
    networks = count if form.version == 4 else 1
    shapes = form.radial_shapes(count)
    pairs = np.triu_indices(count)
    sizes = [
        networks * (neurons * (size + 2) + has_own_constants),
        1,
        *map(prod, shapes),
        size,
        ENTRIES * len(pairs[0]) * (form.zbl == FLEXIBLE),
    ]
    if sizes[-1] and sum(sizes) - len(lines) == 2 * len(pairs[0]):
        raise lines.error(
            f"its wall has 8 numbers for each pair, not {ENTRIES}; it is cut short, or from GPUMD 3.7 or 3.8, "
            "whose flexible wall is not read"
        )
    rows, bias, *radials, scales, entries = np.split(lines.parameters(sum(sizes)), np.cumsum(sizes[:-1]))
    hidden, biases, outputs, own = np.split(
        rows.reshape(networks, -1), neurons * (size + np.arange(3)), axis=1
    )
    radials = [
        each.reshape(*shape[2:], count, count).transpose(2, 3, 0, 1)
        for each, shape in zip(radials, shapes, strict=True)
    ]
    wall = np.empty((count, count, ENTRIES)) if entries.size else None
    if wall is not None:
        wall[pairs] = wall[pairs[::-1]] = entries.reshape(-1, ENTRIES)
    elif form.zbl and wall_factor > 0:
        wall, form = universal_wall(species, (*form.zbl[:2], wall_factor)), replace(form, zbl=FLEXIBLE)
        wall[..., 0] = wall[..., 1] / 2
    hidden, constants = hidden.reshape(networks, neurons, size), -bias.repeat(count) - own.sum(axis=1)
    return NepFile(species, form, radials, hidden, -biases, outputs, constants, scales, wall)


def _head(lines: _Lines) -> _Head:
    kind, *words = lines.words("its first line")
    if other := next((what for word, what in _OTHER_MODELS.items() if f"_{word}" in kind), None):
        raise lines.error(f"{kind} is a model of {other}, which tnmlip cannot run; give a plain potential")
    if not re.fullmatch(r"nep[345](_zbl)?", kind):
        raise lines.error(
            f"it begins with {kind[:30]!r}; only nep3, nep4 and nep5 are read, with or without _zbl"
        )
    species = tuple(words[1:])
    if words[:1] != [str(len(set(species)))] or not 0 < len(species) == len(
        set(species) & set(chemical_symbols[1:])
    ):
        raise lines.error("expected the number of elements, and then that many distinct symbols; mend it")

    def field(name: str, numbers: list[Any] | None = None) -> tuple[Any, ...]:
        return lines.field(name, lines.numbers(name) if numbers is None else numbers, len(species))

    if not (zbl := field("zbl") if kind.endswith("_zbl") else ()) and kind.endswith("_zbl"):
        raise lines.error("expected the wall's inner and outer cutoff; mend it")
    numbers, factors = lines.numbers("cutoff"), [0, 0, 0]
    if len(numbers) == 2:  # up to GPUMD 3.3
        numbers += [0, 0]
    elif len(numbers) == 7:  # up to 4.6; a factor of the covalent radii is off unless it is positive
        numbers, factors = numbers[:4], numbers[4:]
    if len(numbers) not in (4, 2 * len(species) + 2):
        raise lines.error(
            "expected a radial and an angular cutoff, for all elements or for each, and then two numbers of "
            "neighbours; mend it"
        )
    cutoff, neighbours = field("cutoff", numbers[:-2]), field("neighbours", numbers[-2:])
    by_radii = field("by_radii", factors[:2]) if factors[0] > 0 else ()
    n_max = field("n_max")
    basis_size = field("basis_size")
    l_max = field("l_max", (numbers := lines.numbers("l_max"))[:3])
    if any(numbers[3:]):
        raise lines.error(
            "it has the terms q112, q123, q233 or q134, which tnmlip cannot run; fit it without them"
        )
    if (numbers := lines.numbers("ANN"))[1:] != [0]:
        raise lines.error("expected the number of neurons and then 0; a second hidden layer cannot be run")
    (neuron,), version = field("neuron", numbers[:1]), int(kind[3])
    form = Form(cutoff, neighbours, n_max, basis_size, l_max, neuron, zbl, by_radii, min(version, 4))
    return _Head(species, form, version == 5, factors[2])


def write_nep(file: NepFile) -> str:
    """Always of version 4, the one that all of GPUMD's recent releases read."""
    way_out = "export it as .so for LAMMPS, or fit one that they can run"
    check_sizes(file.species, file.form, way_out, constants_differ=bool(np.ptp(file.constants)))
    check_reach(
        file.species, file.form, file.wall, "export it as .so for LAMMPS, or fit it with a shorter --zbl"
    )
    constants = small_constants(file.species, file.constants)
    count = len(file.species)
    parts = [
        np.broadcast_to(each, (count, *each.shape[1:])) for each in (file.hidden, -file.biases, file.outputs)
    ]
    shared = constants[0]
    if np.ptp(constants):  # the format has one constant, so a neuron that never changes holds the rest
        shared = constants.mean()
        added = (
            np.zeros_like(parts[0][:, :1]),
            np.full((count, 1), -_SATURATED),
            constants[:, None] - shared,
        )
        parts = [np.hstack(pair) for pair in zip(parts, added, strict=True)]
    form = replace(file.form, neuron=parts[1].shape[1])
    head = {
        f"nep4{'_zbl' * bool(form.zbl)}": (count, *file.species),
        "zbl": form.zbl,
        "cutoff": form.cutoff + neighbour_room(form),
        "n_max": form.n_max,
        "basis_size": form.basis_size,
        "l_max": (form.l_max[0], 2 * bool(form.l_max[1]), int(bool(form.l_max[2]))),
        "ANN": (form.neuron, 0),
    }
    numbers: list[Any] = [
        np.hstack([each.reshape(count, -1) for each in parts]),
        -shared,
        *(each.transpose(2, 3, 0, 1) for each in file.radials),
        file.scales,
        [] if file.wall is None else file.wall[np.triu_indices(count)],
    ]
    lines = [
        " ".join([name, *(str(each).removesuffix(".0") for each in own)]) for name, own in head.items() if own
    ]
    return "\n".join([*lines, *(f"{each:24.16e}" for each in np.concatenate(numbers, axis=None)), ""])
