"""FitSNAP's JSON."""

from pathlib import PurePath

from tnmlip.data.formats.context import Context, Member, atomic_numbers
from tnmlip.data.formats.json_text import documents, field
from tnmlip.data.frame import Frame
from tnmlip.data.units import parse_unit, size_of, units_named
from tnmlip.data.values import as_numbers, as_vectors
from tnmlip.errors import InputError

_STYLES = {
    "energy": "EnergyStyle",
    "length": "PositionsStyle",
    "force": "ForcesStyle",
    "stress": "StressStyle",
}


def read_fitsnap(member: Member, context: Context) -> list[Frame]:
    """Its stresses are positive under compression. Its group, which is its folder, becomes its `config_type`."""
    frames: list[Frame] = []
    for document in documents(member.text, member.name):
        dataset = field(document, "Dataset", dict, member.name)
        for data in field(dataset, "Data", list, member.name):
            origin = f"{member.name}, frame {len(frames) + 1}"
            types = field(data, "AtomTypes", list, origin)
            data = dataset | data
            if data.get("NumAtoms", len(types)) != len(types):
                raise InputError(
                    f"{origin}: NumAtoms is {data['NumAtoms']!r}, but there are {len(types)} AtomTypes"
                )
            styles = {quantity: data[key] for quantity, key in _STYLES.items() if data.get(key) is not None}
            if "stress" in styles:
                styles["stress"] = f"-{styles['stress']}"
            known = units_named(origin, **styles)
            cell = as_vectors(field(data, "Lattice", list, origin), 3, "Lattice", origin)
            if "LatticeStyle" in data:
                cell *= parse_unit("length", data["LatticeStyle"], origin).size / size_of("length", known)
            positions = as_vectors(field(data, "Positions", list, origin), len(types), "Positions", origin)
            if types and all(type(each) is int and 0 <= each < 1000 for each in types):
                numbers = context.named(
                    as_numbers(types, (len(types),), "AtomTypes", origin).astype(int), 1, origin
                )
            else:
                numbers = atomic_numbers(types, origin)
            entries = [(key.lower(), data.get(key)) for key in ("Energy", "Forces", "Stress")]
            entries.append(("config_type", data.get("Group") or PurePath(member.name).parent.name or None))
            frame = Frame(numbers, positions, cell, (True, True, True), origin=origin)
            frames.append(
                context.labeller.label(frame, entries, known=known, assumed=units_named(stress="-bar"))
            )
    return frames
