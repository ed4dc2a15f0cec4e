"""Terms beside a local model, which reach past its cutoff: charges and dispersion."""

from tnmlip.terms.beside import CHARGES, WithTerms, beside, local_part, restored
from tnmlip.terms.charges import Charges
from tnmlip.terms.dispersion import Dispersion
from tnmlip.terms.term import Term

__all__ = ["CHARGES", "Charges", "Dispersion", "Term", "WithTerms", "beside", "local_part", "restored"]
