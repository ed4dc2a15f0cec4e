"""Where a fit's anchors come from: the model that it began with, the reference, and what its tests find."""

import warnings

import numpy as np

from tnmlip.data.sampling import sample_frames
from tnmlip.errors import TnmlipWarning
from tnmlip.model import Errors, Model
from tnmlip.model.sums import LocalSums
from tnmlip.stability import probes
from tnmlip.stability.squeezing import Squeezed, squeezed_cells
from tnmlip.stability.verdict import Examiner, Findings
from tnmlip.training.finish import finished
from tnmlip.training.keeping import self_labelled
from tnmlip.training.work import Draft, Work

SHARE = 0.04
"""Of the data's loss: what a batch of the reference's anchors is worth."""
KEPT_SHARE = 0.2
"""The same for the anchors that a model labels itself, which are far nearer to the truth."""
ATOMS = 900, 2500
"""In the first anchors: a sixth of the data's, within these bounds. A model labels the larger number for itself."""
TOPS = 4000.0, 20_000.0
"""K, at least, for the hot runs. A core is meant for collisions, which crowd atoms as the second does."""
RUNS = 8, 400, 48
"""How many, their steps, and their atoms."""


class Guard:
    """Each of its changes to a draft adds anchors, unless the options rule them out."""

    def __init__(self, work: Work) -> None:
        self._work, self._has_probed = work, False
        self._examiner: Examiner | None = None
        self._atoms = int(np.clip(work.inputs.data.atom_count // 6, *ATOMS))

    def keep(self, draft: Draft) -> Draft:
        """With anchors that the original labels, if there is one."""
        work, original, data = self._work, self._work.inputs.original, self._work.inputs.data
        if original is None or work.options.prior == "off" or work.options.max_iter == 0:
            return draft
        kept = probes.first_of(self_labelled(original, data, work.stream("kept")), ATOMS[1])
        sample = sample_frames(data)
        sums = LocalSums(original.potential, sample, work.options.weights, work.threads)
        error = work.as_force_error(Errors.of(sums.error_sums(original.arrays)), sample)
        return work.anchored(draft, kept, error, KEPT_SHARE)

    def hold(self, draft: Draft) -> Draft:
        """With the first anchors. A model that the fit falls back on needs the reference's only if it fails a test."""
        draft = self.keep(draft)
        return self._probed(draft) if self._work.options.is_guarded and not self._work.falls_back else draft

    def heat(self, draft: Draft) -> Draft:
        """With anchors from the draft's own runs, hot and squeezed, since those find the holes that matter."""
        is_wanted = (
            self._work.options.is_guarded and self._work.options.is_tested and not self._work.falls_back
        )
        found = self.examine(draft, "heat") if is_wanted else None
        return self.mend(draft, found) if found else draft

    def examine(self, draft: Draft, purpose: str) -> Findings | None:
        """None if there is nothing to heat."""
        if not (examiner := self._examiner_at(draft)).has_cells:
            return None
        with warnings.catch_warnings(action="ignore", category=TnmlipWarning):  # only the last model's matter
            model = finished(self._work, draft.factors)
        return examiner.examine(model, *RUNS, self._work.stream(purpose))

    def mend(self, draft: Draft, found: Findings) -> Draft:
        """With anchors where the test failed."""
        if not (found.runs or found.sunken):
            return draft
        draft = draft if self._has_probed else self._probed(draft)
        reference = self._examiner_at(draft).reference
        hot = probes.first_of(probes.strayed(found.runs, reference), self._atoms / 2)
        sunken = self._squeezed(draft, found.sunken, self._atoms / 6)
        for anchors in (hot, sunken):
            draft = self._work.anchored(draft, anchors, reference.error, SHARE)
        return draft

    def _probed(self, draft: Draft) -> Draft:
        """With frames that are pushed and rattled, cells that are squeezed, and dimers if there is to be a core."""
        work, examiner, self._has_probed = self._work, self._examiner_at(draft), True
        data, reference, rng = work.inputs.data, examiner.reference, work.stream("probes")
        shaken = probes.first_of(probes.pushed(data, reference, rng), self._atoms / 2)
        shaken += probes.first_of(probes.rattled(data, reference, rng), self._atoms / 4)
        cells = squeezed_cells(examiner.grounds, np.linspace(0.8, 0.35, 10))
        cells = [cells[each] for each in rng.permutation(len(cells))]
        squeezed = self._squeezed(draft, [cell for cell in cells if len(cell.frame) > 2], self._atoms / 6)
        squeezed += self._squeezed(draft, [cell for cell in cells if len(cell.frame) <= 2], self._atoms / 4)
        dimers = probes.first_of(probes.dimers(reference, rng), self._atoms) if work.has_core else []
        for anchors in (shaken, squeezed, dimers):
            draft = work.anchored(draft, anchors, reference.error, SHARE)
        return draft

    def _squeezed(self, draft: Draft, cells: list[Squeezed], atoms: float) -> list[probes.Anchor]:
        examiner, rng = self._examiner_at(draft), self._work.stream(f"squeezed {len(draft.anchors)}")
        energies = examiner.ground_energies(Model(self._work.potential, draft.factors))
        return probes.first_of(
            probes.squeezed(cells, examiner.grounds, energies, examiner.reference, rng), atoms
        )

    def _examiner_at(self, draft: Draft) -> Examiner:
        """It is made once the draft fits the data roughly, since that tells which frames are ground states."""
        if self._examiner is None:
            work, model = self._work, Model(self._work.potential, draft.factors)
            self._examiner = Examiner(model, work.inputs.data, work.threads, TOPS[work.has_core])
        return self._examiner
