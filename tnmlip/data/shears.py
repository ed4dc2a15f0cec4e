"""`--shear-order`: mending the files whose shear stresses are mixed up."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from tnmlip.data.frame import Frame
from tnmlip.data.values import VASP_ORDER, reordered
from tnmlip.errors import InputError


def with_shears_in_order(frames: Sequence[Frame], rules: str | Iterable[str]) -> list[Frame]:
    """Each rule is FILE=ORDER, where FILE may be a folder. ORDER alone will do if only one file has stresses."""
    orders: dict[Path | None, tuple[str, ...]] = {}
    for rule in [rules] if isinstance(rules, str) else rules:
        name, _, text = rule.rpartition("=")
        order = tuple("".join(sorted(word)) for word in re.findall(r"\w+", text.lower()))
        if sorted(order) != sorted(VASP_ORDER[3:]):
            raise InputError(
                f"--shear-order is {rule!r}; give a file and xy, yz and xz in some order, such as old.json=xy,xz,yz"
            )
        if name and not (_place(name).exists() or any(map(Path.is_file, _place(name).parents))):
            raise InputError(f"--shear-order: there is no file {name}; name one of the data's files")
        orders[_place(name) if name else None] = order
    files = sorted({frame.file for frame in frames if frame.virial is not None})
    if None in orders and len(files) > 1:
        raise InputError(
            f"--shear-order would alter all {len(files)} files that have stresses; name the one that needs it, "
            f"as in --shear-order {files[0]}={','.join(orders[None])}"
        )

    @cache
    def order_of(file: str) -> tuple[str, ...] | None:
        return next(
            (orders[each] for each in (_place(file), *_place(file).parents, None) if each in orders), None
        )

    return [
        replace(frame, virial=reordered(frame.virial, VASP_ORDER[:3] + found))
        if frame.virial is not None and (found := order_of(frame.file))
        else frame
        for frame in frames
    ]


def _place(name: str) -> Path:
    return Path(name).expanduser().resolve()
