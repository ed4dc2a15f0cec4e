"""The charges and the dispersion that a fit's options ask for."""

from dataclasses import replace

import numpy as np

from tnmlip.adapter import Potential
from tnmlip.arrays import VOIGT
from tnmlip.data import Dataset, Frame
from tnmlip.data.species import NUMBERS, is_non_metal, parse_by_element
from tnmlip.errors import InputError
from tnmlip.model.factors import Factors
from tnmlip.terms import CHARGES, Charges, Dispersion, beside, local_part
from tnmlip.terms.charges import WIDTH, composition, formal_charges
from tnmlip.training.options import FitOptions
from tnmlip.uncertainty.linearised import Linearised

_SCREENED = 0.5  # of the formal charges: where fitted ones start
_WORTH_SAYING = 0.05


def with_terms(
    whole: Potential, starts: list[Factors], data: Dataset, options: FitOptions
) -> tuple[Potential, list[Factors]]:
    """A term that the options do not name stays as it is."""
    (local, terms), first = local_part(whole), {}
    species, width = local.species, WIDTH * local.cutoff
    if options.charges == "off":
        terms.pop(CHARGES, None)
    elif options.charges == "auto":
        if CHARGES not in whole.blocks:
            first[CHARGES] = terms[CHARGES].given if CHARGES in terms else _SCREENED * formal_charges(data)
            terms[CHARGES] = Charges(species, width, None, composition(data).tolist())
    elif options.charges is not None:
        given = parse_by_element(
            options.charges, species, "--charges", "auto, or charges in e such as Li=0.6,O=-1.2"
        )
        if lacking := [symbol for symbol in species if symbol not in given]:
            raise InputError(f"--charges: {lacking[0]} has none; give one for each of {', '.join(species)}")
        terms[CHARGES] = Charges(species, width, [given[symbol] for symbol in species])
    if functional := options.dispersion or options.add_dispersion:
        terms[Dispersion.name] = Dispersion(species, functional)
    if terms == local_part(whole)[1]:
        return whole, starts
    potential = beside(local, terms.values())
    arrays = [{name: (first | dict(each.arrays))[name] for name in potential.blocks} for each in starts]
    return potential, [
        start.over(Factors.dense(potential, each)) for start, each in zip(starts, arrays, strict=True)
    ]


def with_added_dispersion(data: Dataset, options: FitOptions) -> Dataset:
    """The labels that the model is to have."""
    if not options.add_dispersion:
        return data
    term = Dispersion(data.species, options.add_dispersion)

    def completed(frame: Frame) -> Frame:
        (energy,), forces, (voigt,), _ = term.at(np.zeros(0), frame)
        virial = np.empty((3, 3))
        virial[VOIGT] = virial.T[VOIGT] = voigt
        added = {"energy": float(energy), "forces": forces, "virial": virial}
        return replace(
            frame,
            **{name: own + each for name, each in added.items() if (own := getattr(frame, name)) is not None},
        )

    return Dataset((completed(frame) if frame.labelled else frame for frame in data), data.species)


def advice_on_charges(linearised: Linearised, options: FitOptions) -> str:
    """For a compound that was fitted without them. It takes one more column: the formal charges."""
    data, (local, terms) = linearised.data, local_part(linearised.potential)
    is_compound = (
        len(data.species) > 1 and is_non_metal(np.array([NUMBERS[each] for each in data.species])).any()
    )
    if CHARGES in terms or options.charges == "off" or not is_compound:
        return ""
    gain = linearised.gain_from(Charges(local.species, WIDTH * local.cutoff, formal_charges(data).tolist()))
    return f"With --charges auto the errors would be about {gain:.0%} lower." if gain > _WORTH_SAYING else ""
