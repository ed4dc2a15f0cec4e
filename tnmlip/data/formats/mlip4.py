"""The JSON of MLIP-4's training sets."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tnmlip.data.formats.cfg_types import name_types
from tnmlip.data.formats.context import Context, Member, atomic_numbers
from tnmlip.data.formats.json_text import documents, field
from tnmlip.data.frame import Frame, FrameWeights
from tnmlip.data.values import as_numbers, as_vectors
from tnmlip.errors import InputError

_DEFAULT_WEIGHTS = 1.0, 0.01, 0.001
"""MLIP's, and ours. A frame's weights are the file's over these."""


def read_mlip4(member: Member, context: Context) -> list[Frame]:
    """Its stresses come in any unit, so they are taken only with `--stress-unit`."""
    frames, named = [], False
    for index, item in enumerate(_items(member)):
        origin, labeller = f"{member.name}, frame {index + 1}", context.labeller
        labels = field(item, "sim", dict, origin, default=item)
        structure = field(labels, "cfg", dict, origin)
        types = field(structure, "types", list, origin)
        if index == 0:
            named = all(isinstance(each, str) for each in types)
        numbers = (
            atomic_numbers(types, origin) if named else as_numbers(types, (len(types),), "types", origin)
        )
        if (
            not len(types)
            or (numbers != numbers.round()).any()
            or not 0 <= numbers.min() <= numbers.max() < 1000
        ):
            raise InputError(f"{origin}: types must hold a small whole number, or a symbol, for each atom")
        vectors, cell = field(structure, "cell", list, origin, default=[]), np.zeros((3, 3))
        if vectors:
            cell[: len(vectors)] = as_vectors(vectors, min(len(vectors), 3), "cell", origin)
        positions = as_vectors(field(structure, "pos", list, origin), len(types), "pos", origin)
        first, second, third = (bool(vector.any()) for vector in cell)
        frame = Frame(numbers.astype(int), positions, cell, (first, second, third), origin=origin)
        keys = ("energy", "forces", "stress")[: 3 if "stress" in labeller.units else 2]
        frame = _weighted(labeller.label(frame, [(key, labels.get(key)) for key in keys]), item, context)
        if (
            labels.get("stress")
            and "stress" not in keys
            and frame.weights.stress
            and not labeller.ignores("stress")
        ):
            labeller.warn(
                origin,
                "the stress is left out, since the file does not give its unit; "
                "name it with --stress-unit, or give --stress-key none",
            )
        frames.append(frame)
    return frames if named else name_types(frames, member.name, context.species, context.cfg_types)


def _items(member: Member) -> Iterator[Any]:
    """MLIP-4 may put the name of a class in front: ["LossFunction", [...]]."""
    for document in documents(member.text, member.name):
        if not isinstance(document, str):
            yield from document if isinstance(document, list) else [document]


def _weighted(frame: Frame, item: dict[str, Any], context: Context) -> Frame:
    """The weights are those of the energy, six stresses, and each force component."""
    if item.get("weights") is None:
        return frame
    given = as_numbers(item["weights"], (7 + 3 * len(frame),), "weights", frame.origin)
    stress, forces = given[1:7], given[7:].reshape(-1, 3)
    if np.ptp(forces, axis=1).any() or (frame.virial is not None and np.ptp(stress)):
        context.labeller.warn(
            frame.origin, "the components of a force or stress differ in weight; their mean is used"
        )
    atoms = forces.mean(axis=1)
    is_even = not np.ptp(atoms)
    own = given[0], atoms[0] if is_even else _DEFAULT_WEIGHTS[1], stress.mean()
    weights = FrameWeights(*np.divide(own, _DEFAULT_WEIGHTS).round(12).tolist())
    return replace(frame, weights=weights, force_weights=None if is_even else atoms / _DEFAULT_WEIGHTS[1])
