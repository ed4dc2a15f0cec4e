"""A NEP's descriptors q, as a polynomial in the engine's densities v."""

from collections.abc import Sequence
from math import pi, sqrt

from tnmlip.engine import Polynomial
from tnmlip_nep.form import Form

Density = tuple[int, int]
"""(radial function, harmonic)."""

_AREA = 4 * pi  # NEP's harmonics have the mean square 1 / 4π, and the engine's have 1
_CUBIC = {0: [(1.0, 0, 0), (1.5, 1, 1), (1.5, -1, -1), (-3.0, 2, 2), (-3.0, -2, -2)]} | {
    2: [(1.5 * sqrt(3), 1, 1), (-1.5 * sqrt(3), -1, -1)],
    -2: [(3 * sqrt(3), 1, -1)],
}
"""The invariant of three densities of degree 2: Σ v[key] · Σ factor · v[m] · v[m′]."""
_NORMS = {1: 1.0, 2: 1 / _AREA, 3: -sqrt(2 / 35) / _AREA**1.5, 4: 7 / 15 / _AREA**2}


def descriptors(
    form: Form, wanted: Sequence[int], scales: Sequence[float], more: Sequence[Density]
) -> tuple[Polynomial, list[Density], list[int]]:
    """A polynomial, its densities, and the slots of the wanted descriptors, each times its scale.

    The radial descriptors' densities come first, and the `more` last.
    """
    radial, angular = (each + 1 for each in form.n_max)
    named = [(n, 0, 1) for n in range(radial)] + [
        (radial + n, *kind) for kind in form.kinds for n in range(angular)
    ]
    channels = sorted({named[each][:2] for each in wanted})
    densities = [(mu, degree**2 + m) for mu, degree in channels for m in range(2 * degree + 1)] + [*more]
    polynomial, places = Polynomial(len(densities)), {each: k for k, each in enumerate(densities)}

    def slot(mu: int, degree: int, order: int, factor: float) -> int:
        v = {m: polynomial.density(places[mu, degree * (degree + 1) + m]) for m in range(-degree, degree + 1)}
        if order == 1:
            return polynomial.sum([(factor, v[0], polynomial.ONE)])
        if order == 3:
            pairs = {m: polynomial.sum((c, v[a], v[b]) for c, a, b in terms) for m, terms in _CUBIC.items()}
            return polynomial.sum((factor, v[m], each) for m, each in pairs.items())
        square = polynomial.sum((factor if order == 2 else 1.0, each, each) for each in v.values())
        return square if order == 2 else polynomial.sum([(factor, square, square)])

    return (
        polynomial,
        densities,
        [slot(*named[each], _NORMS[named[each][2]] * scales[each]) for each in wanted],
    )
