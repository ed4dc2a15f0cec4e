"""The inner loop of a neighbour search: which of each centre's candidates are within reach."""

from tnmlip.engine.codegen.code import Code, Index, Simd
from tnmlip.engine.codegen.memory import Addresses, Bundle, Integers, Scalars, local

COLUMNS = 9


class Search(Bundle):
    """Points in the order of their bins; see `tnmlip.data.neighbours.Bins`."""

    points: Scalars  # (points, 3)
    reach: Scalars
    centre_count: Index
    centres: Integers
    starts: Addresses  # (centres, COLUMNS): where each run of candidates begins
    lengths: Addresses
    counts: Integers  # (centres,), to be filled
    neighbours: Integers  # as long as all candidates together; the lists are written one after another


def trace_search() -> Code:
    """kernel(Search)."""
    code = Code(1, Simd(1))
    search, end = Search(code.arguments[0]), local(code, Addresses, 1)
    end[0], reach = 0, search.reach.number(0) * search.reach.number(0)
    for number in code.loop(0, search.centre_count):
        first, atom = end[0], search.centres[number]
        centre = [search.points.number(atom * 3 + axis) for axis in range(3)]
        for run in code.loop(number * COLUMNS, (number + 1) * COLUMNS):
            for point in code.loop(search.starts[run], search.starts[run] + search.lengths[run]):
                x, y, z = (search.points.number(point * 3 + axis) - centre[axis] for axis in range(3))
                search.neighbours[end[0]] = point
                end[0] += (x * x + y * y + z * z).is_below(reach) & point.holds("!=", atom)
        search.counts[number] = end[0] - first
    return code
