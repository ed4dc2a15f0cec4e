"""Writes `.yace` for LAMMPS's `pair_style pace`."""

from typing import Any

import numpy as np

from tnmlip.arrays import Array
from tnmlip_ace.functions import Function
from tnmlip_ace.reader import YaceFile
from tnmlip_ace.zbl import VERSION_NOTE


def write_yace(file: YaceFile) -> str:
    """The text of a file. It ends with a required field, so that no truncated copy is valid."""
    expansion = file.expansion
    lines = [f"# Note: {VERSION_NOTE}."] if expansion.has_zbl else []
    lines += [f"elements: {_flow(list(file.species))}", f"deltaSplineBins: {_flow(expansion.spline_step)}"]
    # PACE gives wrong energies, or crashes, unless all elements have the same number of densities.
    densities = max(len(site.weights) for site in expansion.sites)
    lines.append("embeddings:")
    lines += [f"  {z}: {_flow(site.padded(densities).fields())}" for z, site in enumerate(expansion.sites)]
    lines.append("bonds:")
    for (centre, neighbour), coefficients in file.radial.items():
        radial = {"radcoefficients": np.moveaxis(coefficients, 0, -1).tolist()}
        lines.append(
            f"  [{centre}, {neighbour}]: {_flow(expansion.bonds[centre][neighbour].fields() | radial)}"
        )

    entries: list[list[str]] = [[] for _ in file.species]
    for function in expansion.functions:
        weights = file.weights[function.weights]
        if weights.any() or not entries[function.centre]:  # LAMMPS would spend time on a zero
            entries[function.centre].append(f"    - {_flow(_function_fields(function, weights, densities))}")
    lines.append("functions:")
    for centre, own in enumerate(entries):
        lines += [f"  {centre}:" if own else f"  {centre}: []", *own]
    return "\n".join([*lines, f"E0: {_flow(file.constants.tolist())}", ""])


def _function_fields(function: Function, weights: Array, densities: int) -> dict[str, Any]:
    order = sorted(range(len(function.channels)), key=function.channels.__getitem__)  # as pacemaker has them
    channels = [function.channels[factor] for factor in order]
    return {
        "mu0": function.centre,
        "rank": len(channels),
        "ndensity": densities,
        "num_ms_combs": len(function.ms),
        "mus": [channel.neighbour for channel in channels],
        "ns": [channel.n + 1 for channel in channels],
        "ls": [channel.degree for channel in channels],
        "ms_combs": function.ms[:, order].ravel().tolist(),
        "ctildes": np.pad(function.couplings * weights, ((0, 0), (0, densities - len(weights))))
        .ravel()
        .tolist(),
    }


def _flow(value: Any) -> str:
    """YAML's one-line style, with every digit of a number. YAML 1.1 needs a point before an exponent."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    text = str(value)
    return text.replace("e", ".0e") if isinstance(value, float) and "." not in text else text
