"""What a `.yace` file says of one ordered pair of species, apart from its radial coefficients."""

from dataclasses import dataclass
from typing import Any, Self

from tnmlip_ace.fields import Fields

KINDS = ("ChebExpCos", "ChebPow", "ChebLinear", "SBessel")
INNER_KINDS = ("density", "distance", "zbl")
MAX_SIZE = 64
MAX_N = 32
MAX_L = 10
CUTOFF_RANGE = (0.1, 100.0)


@dataclass(frozen=True)
class Bond:
    """R_nl(r) = Σ_k c[k, n, l] g_k(r), and a core repulsion. `fields` gives each attribute's name in a file.

    Attributes:
        kind: The family of the g_k.
        size: How many g_k there are.
        stretch: λ, which maps distances to the argument of the Chebyshev polynomials.
        width: Over this distance before the cutoff, ChebExpCos fades once more.
        core_strength, core_decay: The repulsion is strength · exp(−decay · r²) / r.
        inner_kind, inner_cutoff, inner_width: How and where the repulsion takes over.
    """

    kind: str
    size: int
    n_max: int
    l_max: int
    cutoff: float
    stretch: float
    width: float = 0.0
    core_strength: float = 0.0
    core_decay: float = 0.0
    inner_kind: str = "distance"
    inner_cutoff: float = 0.0
    inner_width: float = 0.0

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the radial coefficients: (basis, n, l)."""
        return self.size, self.n_max, self.l_max + 1

    @property
    def has_core(self) -> bool:
        """Whether the core repulsion enters any energy that we evaluate."""
        if self.inner_kind == "zbl":
            return self.inner_cutoff > 0
        return (self.inner_kind == "density" or self.inner_cutoff > 0) and self.core_strength != 0

    @classmethod
    def parse(cls, fields: Fields) -> Self:
        kind = fields.choice("radbasename", KINDS)
        stretch = fields.numbers("radparameters", len(fields.items("radparameters")) or 1)[0]
        used = {"ChebExpCos": abs(stretch), "ChebPow": stretch}
        if kind in used and not 1e-6 <= used[kind] <= 100:
            raise fields.error("radparameters", f"{kind} is not defined for λ = {stretch:g}")
        return cls(
            kind=kind,
            size=fields.whole("nradbasemax", 1, MAX_SIZE),
            n_max=fields.whole("nradmax", 0, MAX_N),
            l_max=fields.whole("lmax", 0, MAX_L),
            cutoff=fields.number("rcut", *CUTOFF_RANGE),
            stretch=stretch,
            width=fields.number("dcut", 0),
            core_strength=fields.number("prehc"),
            core_decay=fields.number("lambdahc"),
            inner_kind=fields.choice("inner_cutoff_type", INNER_KINDS, default="density"),
            inner_cutoff=fields.number("rcut_in", 0, fields.number("rcut"), default=0),
            inner_width=fields.number("dcut_in", 0, default=0),
        )

    def fields(self) -> dict[str, Any]:
        """The inverse of `parse`."""
        return {
            "nradmax": self.n_max,
            "lmax": self.l_max,
            "nradbasemax": self.size,
            "radbasename": self.kind,
            "radparameters": [self.stretch],
            "prehc": self.core_strength,
            "lambdahc": self.core_decay,
            "rcut": self.cutoff,
            "dcut": self.width,
            "rcut_in": self.inner_cutoff,
            "dcut_in": self.inner_width,
            "inner_cutoff_type": self.inner_kind,
        }
