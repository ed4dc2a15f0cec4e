"""Writes `.mtp` in MLIP's own layout, the only one that MLIP-2, MLIP-3 and LAMMPS all accept."""

from collections.abc import Iterable

import numpy as np

from tnmlip.arrays import Array, Arrays, Indices
from tnmlip_mtp.radial import Radial
from tnmlip_mtp.table import MomentTable


def write_mtp(species: tuple[str, ...], radial: Radial, table: MomentTable, arrays: Arrays) -> str:
    """The file's text. Its name field lists the elements, for which the format has no place of its own."""
    lines = [
        "MTP",
        "version = 1.1.0",
        f"potential_name = tnmlip_{'-'.join(species)}",
        f"scaling = {radial.scaling:.16e}",
        f"species_count = {len(species)}",
        "potential_tag = ",
        f"radial_basis_type = {radial.kind}",
        f"\tmin_dist = {radial.min_dist:.16e}",
        f"\tmax_dist = {radial.max_dist:.16e}",
        f"\tradial_basis_size = {radial.size}",
        f"\tradial_funcs_count = {table.function_count}",
        "\tradial_coeffs",
    ]
    for centre, neighbour in np.ndindex(len(species), len(species)):
        lines.append(f"\t\t{centre}-{neighbour}")
        lines += [f"\t\t\t{_reals(row)}" for row in arrays["radial"][centre, neighbour]]
    lines += [
        f"alpha_moments_count = {table.moment_count}",
        f"alpha_index_basic_count = {len(table.basic)}",
        f"alpha_index_basic = {_rows(table.basic)}",
        f"alpha_index_times_count = {len(table.times)}",
        f"alpha_index_times = {_rows(table.times)}",
        f"alpha_scalar_moments = {len(table.mapping)}",
        f"alpha_moment_mapping = {_braces(table.mapping.tolist())}",
        f"species_coeffs = {_reals(arrays['species'])}",
        f"moment_coeffs = {_reals(arrays['moments'])}",
    ]
    return "\n".join(lines) + "\n"


def _braces(items: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, items)) + "}"


def _reals(values: Array) -> str:
    return _braces(f"{value:.16e}" for value in values)


def _rows(rows: Indices) -> str:
    return _braces(map(_braces, rows.tolist()))
