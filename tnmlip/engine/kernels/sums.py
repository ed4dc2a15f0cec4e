"""Runs a table of sums of products: the polynomial, its adjoints, or their tangents.

A short table is compiled into straight-line code, which needs no indices. A long one would take too long to
compile and would not fit the instruction cache, so a loop interprets it.
"""

import struct
from itertools import groupby

import numpy as np

from tnmlip.engine.codegen.code import ENTRY_POINT, Code, Index, Simd
from tnmlip.engine.codegen.memory import Bundle, Integers, Scalars, Vectors, accumulators
from tnmlip.engine.codegen.records import Record, Routine
from tnmlip.engine.schedule import Terms

UNROLLED_PRODUCTS = range(200, 8000)
"""Below, compiling costs more time than it will ever save."""
_EAGERLY_UNROLLED = range(1, 60_000)
_FUNCTION_LINES = 300  # LLVM takes more than linear time over one function
_TEAM = 4  # with three directions, their sums nearly fill the registers
_POINTERS = "ptr %left, ptr %right, ptr %target"


class Sums(Bundle):
    """A table of terms. Sums of like length run together in *teams*, so that no addition waits for the one before."""

    unrolled: Index  # the address of a function of (left, right, target), or −1
    count: Index  # of teams; 0 if it is unrolled
    target: Integers  # (count, team)
    first_term: Integers  # (count + 1,)
    operands: Integers  # (terms, team, 2): left and right, counted in numbers rather than vectors
    factor: Scalars  # (terms, team)


def run_sums(
    code: Code, sums: Sums, left: Vectors, right: Vectors, target: Vectors, directions: int = 1
) -> None:
    """target = Σ factor · left · right, for `directions` interleaved copies of `right` and `target`."""
    with code.unless_negative(sums.unrolled):
        code.call(sums.unrolled, left.pointer, right.pointer, target.pointer)
    for row in code.loop(0, sums.count):
        totals = accumulators(code, _TEAM * directions)
        for term in code.loop(sums.first_term[row], sums.first_term[row + 1]):
            operands, factors = sums.operands.at(term * (2 * _TEAM)), sums.factor.at(term * _TEAM)
            for member in range(_TEAM):
                first, second = (
                    each.view(Scalars).at(operands[2 * member + side]).view(Vectors)
                    for side, each in enumerate((left, right))
                )
                scale = factors[member] * first[0]
                for direction in range(directions):
                    totals[member * directions + direction] += scale * second[direction]
        for member in range(_TEAM):
            result = target.at(sums.target[row * _TEAM + member] * directions)
            for direction in range(directions):
                result[direction] = totals[member * directions + direction]


def sums_record(terms: Terms, simd: Simd, directions: int = 1, *, eager: bool = False) -> Record:
    """A table as `Sums`.

    Args:
        eager: Compile it unless it is huge, since a long simulation is to follow.
    """
    products = len(terms.target) * directions
    if products in (_EAGERLY_UNROLLED if eager else UNROLLED_PRODUCTS):
        terms = terms.where(np.lexsort((terms.factor, terms.target, terms.stage)))
        routine = Routine(_unrolled(terms, simd, directions))
        return Record(Sums, unrolled=routine, count=0, target=[], first_term=[], operands=[], factor=[])
    length = np.bincount(terms.target)[terms.target]
    terms = terms.where(order := np.lexsort((terms.factor, terms.target, length, terms.stage)))
    firsts = np.flatnonzero(np.diff(terms.target, prepend=-1))

    # A stage's last sum repeats to fill its team, and a short sum's last term repeats with a factor of zero.
    stages = np.split(firsts, np.flatnonzero(np.diff(terms.stage[firsts])) + 1)
    teams = np.concatenate([np.r_[each, each[-1:].repeat(-len(each) % _TEAM)] for each in stages]).reshape(
        -1, _TEAM
    )
    lengths = length[order][teams]
    first_term = np.r_[0, lengths[:, -1].cumsum()]
    owners = np.repeat(np.arange(len(teams)), lengths[:, -1])
    steps = (np.arange(len(owners)) - first_term[owners])[:, None]
    rows = teams[owners] + np.minimum(steps, lengths[owners] - 1)
    return Record(
        Sums,
        unrolled=-1,
        count=len(teams),
        target=terms.target[teams],
        first_term=first_term,
        operands=np.stack([terms.left[rows], directions * terms.right[rows]], axis=-1) * simd.width,
        factor=terms.factor[rows] * (steps < lengths[owners]),
    )


def _unrolled(terms: Terms, simd: Simd, directions: int) -> str:
    """`run_sums` for one table. It is written as text, since tracing it would slow every start."""
    columns = (terms.target, terms.factor, terms.left, terms.right)
    rows = groupby(zip(*(column.tolist() for column in columns), strict=True), key=lambda term: term[0])
    functions = [_Function(simd)]
    for target, row in rows:
        if len(functions[-1].lines) > _FUNCTION_LINES:
            functions.append(_Function(simd))
        functions[-1].add_sum(target, [term[1:] for term in row], directions)
    calls = [f"call void @part{number}({_POINTERS})" for number in range(len(functions))]
    bodies = {f"internal void @part{number}": each.lines for number, each in enumerate(functions)}
    return "\n".join(
        "\n".join([f"define {name}({_POINTERS}) {{", *lines, "ret void", "}"])
        for name, lines in (bodies | {f"void @{ENTRY_POINT}": calls}).items()
    )


class _Function:
    """Lines of LLVM assembly for some sums."""

    def __init__(self, simd: Simd) -> None:
        self.lines: list[str] = []
        self._dtype, self._real = simd.dtype, "float" if simd.is_single else "double"
        self._vector = f"<{simd.width} x {self._real}>"

    def add_sum(self, target: int, terms: list[tuple[float, int, int]], directions: int) -> None:
        """Terms of one factor are added up first, and multiplied by it once."""
        totals = [""] * directions
        for factor, alike in groupby(terms, key=lambda term: term[0]):
            parts = [""] * directions
            for _, left, right in alike:
                scale = self._load("left", left)
                sources = [self._load("right", right * directions + each) for each in range(directions)]
                parts = [
                    self._add_product(part, scale, source)
                    for part, source in zip(parts, sources, strict=True)
                ]
            constant = f"splat ({self._real} 0x{struct.pack('>d', self._dtype(factor)).hex()})"
            totals = [
                self._add_product(total, part, constant) for total, part in zip(totals, parts, strict=True)
            ]
        for direction, total in enumerate(totals):
            address = self._address("target", target * directions + direction)
            self.lines.append(f"store {self._vector} {total}, ptr {address}, align 4")

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _address(self, array: str, row: int) -> str:
        return self._emit(f"getelementptr {self._vector}, ptr %{array}, i64 {row}")

    def _load(self, array: str, row: int) -> str:
        return self._emit(f"load {self._vector}, ptr {self._address(array, row)}, align 4")

    def _add_product(self, total: str, first: str, second: str) -> str:
        product = self._emit(f"fmul contract {self._vector} {first}, {second}")
        return self._emit(f"fadd contract {self._vector} {total}, {product}") if total else product
