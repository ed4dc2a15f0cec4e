"""The ETN adapter, which picks one of its three forms."""

from collections.abc import Mapping
from typing import Any, ClassVar

from tnmlip.adapter import Option, Settings
from tnmlip.data import Dataset
from tnmlip_etn.bounded import BoundedETN
from tnmlip_etn.published import PublishedETN
from tnmlip_etn.readout import ReadoutETN
from tnmlip_etn.sizes import cutoff_for
from tnmlip_etn.train import parse_sizes


class ETN(PublishedETN):
    """With a `size` it is bounded, with `neurons` alone it has a readout, and else it is as published."""

    options = (
        Option(
            "size", str, None, "small, medium or large: sets the other options, and gives the bounded form"
        ),
        Option("neurons", int, None, "in its readout, which has weights for each element even with 0"),
        Option(
            "channels",
            parse_sizes,
            None,
            "radial functions for each degree l = 0, 1, …; by default 3,2,2,1,1",
        ),
        Option(
            "radial_basis_size",
            parse_sizes,
            None,
            "polynomials in a radial function: one number, or one for each l; by default 8",
        ),
        Option(
            "core_ranks", parse_sizes, None, "channels between the cores, likewise; by default --channels"
        ),
        Option("depth", int, None, "the number of cores, one less than the body order; by default 3"),
    )
    check_options: ClassVar[Mapping[str, Any]] = {
        "channels": (2, 2, 1),
        "radial_basis_size": (4, 3, 2),
        "depth": 4,
    }

    @classmethod
    def create(cls, data: Dataset, cutoff: float, **options: Any) -> Any:
        return _form(options.get("size"), options.get("neurons")).create(data, cutoff, **options)

    @classmethod
    def from_settings(cls, species: tuple[str, ...], settings: Settings) -> Any:
        return _form(settings.values.get("bounded"), settings.values.get("neurons")).from_settings(
            species, settings
        )

    @classmethod
    def default_cutoff(cls, data: Dataset, **options: Any) -> float:
        return cutoff_for(data) if options.get("size") else super().default_cutoff(data)


def _form(is_bounded: Any, neurons: Any) -> type[PublishedETN]:
    return BoundedETN if is_bounded else PublishedETN if neurons is None else ReadoutETN
