"""MLIP-3's `.almtp`: an `.mtp` file, followed by an active set of atoms."""

from dataclasses import replace

import numpy as np

from tnmlip.data import Dataset
from tnmlip.data.formats.cfg import write_cfg
from tnmlip.model.factors import Factors
from tnmlip.model.grading.grades import Grades
from tnmlip.model.parameters import Parametrised

_BY_ATOM = "energy_weight 0\nforce_weight 0\nstress_weight 0\nsite_en_weight 1\nweight_scaling 2\n"


def almtp(model: Parametrised, train: Dataset) -> bytes:
    """MLIP knows no low rank, so the set is that of the model multiplied out.

    Its matrix is square. Where the data fixes fewer directions, rows that belong to no atom stand for the others.
    """
    text = model.potential.export(model.arrays).encode()
    potential, arrays = model.potential.read(text, "the export", model.species)
    active = Grades(Parametrised(potential, Factors.dense(potential, arrays)), train)
    inverse = np.hstack(active.matrices(np.arange(potential.parameter_count)))
    owners = sorted({frame for frame, _ in active.places})
    # A frame's equations are its energy, its force components, nine stress components, and then its atoms.
    places = [(owners.index(frame), 10 + 3 * len(train[frame]) + atom) for frame, atom in active.places]
    frames = [
        replace(
            train[frame],
            tags={"selected_eqn_inds": ",".join(str(n) for k, n in sorted(places) if k == number)},
        )
        for number, frame in enumerate(owners)
    ]
    rows = "".join(
        f"{frame} {equation}\n" for frame, equation in places + [(-1, -1)] * (len(inverse) - len(places))
    )
    head, tail = f"#MVS_v1.1\n{_BY_ATOM}#", f"\n#\n{rows}#\n{write_cfg(frames, model.species)}"
    return text + head.encode() + np.array([np.linalg.inv(inverse), inverse.T]).tobytes() + tail.encode()
