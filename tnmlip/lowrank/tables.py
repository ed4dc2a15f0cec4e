"""Some entries of a network, and their derivatives, at a cost that does not grow with the rest of the tensor."""

from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tnmlip.arrays import Array, Shape
from tnmlip.lowrank.algebra import along_axis
from tnmlip.lowrank.contraction import ENTRY, Contraction, Labels, arranged, contract
from tnmlip.lowrank.diagram import Diagram
from tnmlip.lowrank.entries import Entries, Piece

_CHUNK = 2**17  # numbers that are gathered at a time, and then stay in the cache
_SLACK = 4  # a product by BLAS is that much quicker, for each of its rows, than one entry by entry
_RIDGE = 1e-8  # of a Gram matrix's trace


class _Table(NamedTuple):
    """The product of some terms of a network, with the bonds that lead to the others and then the tensor's axes."""

    terms: tuple[int, ...]
    bonds: Labels
    axes: tuple[Any, ...]


class Sliced:
    """A network whose axes are labelled 0, 1, ..., and give a tensor of this shape.

    The factors are cut down to the indices that the entries use, and are multiplied into *tables* for as long as
    those have few more rows than there are entries. Each entry is then a product of one row of each table. A few
    slices make one table, and scattered entries of a large tensor several.
    """

    def __init__(self, diagram: Diagram, factors: Sequence[Array], shape: Shape) -> None:
        self._diagram, self._factors, self._shape = diagram, factors, shape
        self.size = sum(factor.size for factor in factors)
        self._coordinates, first = [], 0
        for factor in factors:
            self._coordinates.append(np.arange(first, first := first + factor.size).reshape(factor.shape))

    def values(self, entries: Entries) -> Array:
        """Shape (count,)."""
        entries = entries.folded(self._shape)
        tables, products = self._tables(entries, _SLACK * len(entries))
        arrays = [product.value() for product in products]
        return np.concatenate([rows.value() for _, rows in _gathered(entries, tables, arrays, 1)])

    def pull_back(self, entries: Entries, gradients: Array) -> list[Piece]:
        """From shape (count, stack), to one piece for each factor."""
        entries, stack = entries.folded(self._shape), gradients.shape[1]
        tables, products = self._tables(entries, _SLACK * len(entries))
        if entries.is_block:
            adjoints = [gradients.reshape(*map(len, entries.used), stack)]
        else:
            adjoints = _scattered(entries, tables, [product.value() for product in products], gradients)
        coordinates, pieces = self._cut(self._coordinates, entries), dict[int, Piece]()
        for table, product, adjoint in zip(tables, products, adjoints, strict=True):
            for term, part in zip(table.terms, product.pull_back(adjoint), strict=True):
                factor = self._diagram.sources[term]
                piece = coordinates[term].ravel(), part.reshape(-1, stack)
                pieces[factor] = _added(pieces[factor], piece) if factor in pieces else piece
        return [pieces[factor] for factor in sorted(pieces)]

    def jacobian(self, entries: Entries) -> Any:
        """The entries' derivatives by the factors, as a sparse matrix of shape (count, size)."""
        from scipy.sparse import csr_array

        entries = entries.folded(self._shape)
        tables, products = self._tables(entries, 0)
        chunks = _gathered(entries, tables, [product.value() for product in products], 1)
        slopes = [rows.pull_back(np.ones((len(entries.indices[chunk]), 1))) for chunk, rows in chunks]
        data = np.hstack([np.vstack([part.reshape(-1, part.shape[-2]) for part in each]) for each in slopes])
        terms = zip(self._cut(self._coordinates, entries), self._diagram.inputs, strict=True)
        numbers = [arranged(term, each.bonds + each.axes) for each, term in zip(tables, terms, strict=True)]
        gathered = [_rows(entries, table, each, ...) for table, each in zip(tables, numbers, strict=True)]
        columns = np.vstack([each.reshape(-1, len(entries)) for each in gathered])
        ends = np.arange(0, data.size + 1, len(data))
        return csr_array((data.T.ravel(), columns.T.ravel(), ends), (len(entries), self.size))

    def preconditioned(self, vectors: Array) -> Array:
        """Each factor's part of the vectors, shape (..., size), divided by its own block of DᵀD.

        That block is taken as a Kronecker product of a matrix for each bond, which is exact in a tree and for CP.
        """
        diagram, parts = self._diagram, []
        terms = list(zip(diagram.terms(self._factors), diagram.inputs, strict=True))
        for number, coordinates in zip(diagram.factors(range(len(terms))), self._coordinates, strict=True):
            own, others = terms[number][1], terms[:number] + terms[number + 1 :]
            part = vectors[..., coordinates]
            inner, trace = [bond for bond in diagram.bonds if bond not in own], 1.0
            for bond in (bond for bond in diagram.bonds if bond in own):
                renamed = {label: (label, "′") for label in (bond, *inner)}
                copies = [(array, tuple(map(renamed.get, labels, labels))) for array, labels in others]
                gram = contract(others + copies, (bond, renamed[bond]))
                trace = np.trace(gram) or 1.0
                inverse = np.linalg.inv(gram / trace + _RIDGE * np.eye(len(gram)))
                part = along_axis(inverse, part, own.index(bond) - len(own))
            parts.append(part.reshape(*vectors.shape[:-1], -1) / trace)
        return np.concatenate(parts, -1)

    def _cut(self, factors: Sequence[Any], entries: Entries) -> list[Any]:
        """Each term, at the used indices alone."""
        terms = self._diagram.terms(factors)
        for axis, used in enumerate(entries.used):
            for k in self._diagram.holders(axis) if len(used) < self._shape[axis] else ():
                terms[k] = terms[k].take(used, self._diagram.inputs[k].index(axis))
        return terms

    def _tables(self, entries: Entries, most_rows: int) -> tuple[list[_Table], list[Contraction]]:
        terms = list(zip(self._cut(self._factors, entries), self._diagram.inputs, strict=True))
        tables = _grouped(self._diagram, tuple(array.shape for array, _ in terms), most_rows)
        products = [Contraction([terms[k] for k in each.terms], each.bonds + each.axes) for each in tables]
        return tables, products


@lru_cache(maxsize=4096)
def _grouped(diagram: Diagram, shapes: tuple[Shape, ...], most_rows: int) -> list[_Table]:
    """Join the two tables that give the shortest rows, again and again, but only where a row grows no longer."""
    sizes: dict[Hashable, int] = dict(zip(sum(diagram.inputs, ()), sum(shapes, ()), strict=True))

    def size(labels: Labels) -> int:
        return prod(sizes[label] for label in labels)

    def table(terms: tuple[int, ...]) -> _Table:
        own = {label for k in terms for label in diagram.inputs[k]}
        bonds = (bond for bond in diagram.bonds if bond in own and not {*diagram.holders(bond)} <= {*terms})
        return _Table(terms, tuple(bonds), tuple(axis for axis in diagram.output if axis in own))

    if size(diagram.output) <= most_rows:
        return [table(tuple(range(len(shapes))))]
    tables = [table((k,)) for k in range(len(shapes))]
    while joinable := [
        both
        for first, second in combinations(tables, 2)
        if size((both := table(first.terms + second.terms)).axes) <= most_rows
        and size(both.bonds) <= max(size(first.bonds), size(second.bonds))
    ]:
        best = min(joinable, key=lambda each: (size(each.bonds), size(each.axes)))
        tables = [best, *(each for each in tables if each.terms[0] not in best.terms)]
    return tables


def _gathered(
    entries: Entries, tables: Sequence[_Table], arrays: Sequence[Array], stack: int
) -> Iterator[tuple[slice, Contraction]]:
    """For one run of entries after another, the product of their rows."""
    pairs = [(table, np.ascontiguousarray(array)) for table, array in zip(tables, arrays, strict=True)]
    length = 1 + _CHUNK // (stack * max(prod(array.shape[: len(table.bonds)]) for table, array in pairs))
    for first in range(0, len(entries), length):
        chunk = slice(first, first + length)
        terms = [(_rows(entries, table, array, chunk), (*table.bonds, ENTRY)) for table, array in pairs]
        yield chunk, Contraction(terms, (ENTRY,))


def _scattered(entries: Entries, tables: list[_Table], arrays: list[Array], gradients: Array) -> list[Array]:
    """The gradients by the tables, shapes (*table, stack), from those by the entries."""
    from scipy.sparse import coo_array

    stack, keys = gradients.shape[1], [entries.keys(table.axes) for table in tables]
    if len(tables) == 2 and stack == 1:  # U Vᵀ has the gradients G V and Gᵀ U
        left, right = (each.reshape(prod(each.shape[: len(tables[0].bonds)]), -1).T for each in arrays)
        matrix = coo_array((gradients[:, 0], tuple(keys)), (len(left), len(right)))
        products = (matrix @ right).T, (matrix.T @ left).T
        return [each.reshape(*array.shape, 1) for each, array in zip(products, arrays, strict=True)]
    adjoints = [np.zeros((*array.shape, stack), gradients.dtype) for array in arrays]
    for chunk, rows in _gathered(entries, tables, arrays, stack):
        for own, adjoint, part in zip(keys, adjoints, rows.pull_back(gradients[chunk]), strict=True):
            places = (stack * own[chunk, None] + np.arange(stack)).ravel()
            for bonds in np.ndindex(part.shape[:-2]):
                np.add.at(adjoint[bonds].reshape(-1), places, part[bonds].ravel())
    return adjoints


def _rows(entries: Entries, table: _Table, array: Any, chunk: Any) -> Any:
    """The entries come last, so that NumPy's inner loops run along them."""
    return array.reshape(*array.shape[: len(table.bonds)], -1).take(entries.keys(table.axes)[chunk], -1)


def _added(first: Piece, second: Piece) -> Piece:
    coordinates = np.union1d(first[0], second[0])
    total = np.zeros((len(coordinates), first[1].shape[1]), first[1].dtype)
    for own, part in (first, second):
        total[np.searchsorted(coordinates, own)] += part
    return coordinates, total
