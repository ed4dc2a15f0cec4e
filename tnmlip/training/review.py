"""Hands a fit's objective to `tnmlip.uncertainty`, for its error bars and its doubts."""

from dataclasses import replace

from tnmlip.data.sampling import sample_frames
from tnmlip.model import Model
from tnmlip.model.sums import LocalSums
from tnmlip.training.objective.prior import block_model, prior_model
from tnmlip.training.plan import Fitted
from tnmlip.training.result import FitResult
from tnmlip.training.search.strength import folds_of
from tnmlip.training.terms import advice_on_charges
from tnmlip.training.work import Work, is_rough
from tnmlip.uncertainty.calibration import committee_of
from tnmlip.uncertainty.doubts import find_faults, shifted, warn_of_faults
from tnmlip.uncertainty.linearised import Linearised, varied_blocks

_MOST_ATOMS = 200_000  # that this process takes on, of data that needed a cluster
_MOST_ROUNDS = 4
_BENDING = 1.25  # the loss with the faults over the loss without


class Review:
    """There is none of the paper's plain fit, or of one that took no step or was interrupted."""

    def __init__(self, work: Work, fitted: Fitted) -> None:
        self._work, self.fitted, self._linearised, self._committee = work, fitted, None, None
        potential, inputs, options, draft = work.potential, work.inputs, work.options, fitted.draft
        factors, teacher = draft.factors, inputs.original if inputs.is_taught else None
        blocks = varied_blocks(potential, work.budget.affords_lm(factors.formats))
        is_plain = options.prior == "off" or options.max_iter == 0 or fitted.legs[-1].is_interrupted
        if is_plain or not blocks or (teacher and not teacher.committee):
            return
        data = sample_frames(inputs.data, _MOST_ATOMS) if options.scheduler else inputs.data
        self._linearised = linearised = Linearised(
            potential,
            factors,
            data,
            folds_of(data),
            lambda frames: LocalSums(
                potential, frames, options.weights, work.threads, is_rough(inputs, options)
            ),
            blocks,
            len(inputs.data) / len(data),
        )
        for anchors in work.anchor_sums(inputs.data, draft):
            linearised.add(linearised.quadratic(anchors))
        if draft.strength and len(blocks) == len(potential.blocks):
            linearised.add(
                prior_model(potential, work.prior, linearised.space, factors.points), draft.strength
            )
        elif draft.strength:
            linearised.add(block_model(potential, work.prior, factors.arrays, blocks), draft.strength)
        self._committee = committee_of(linearised, teacher)

    def cleaned(self) -> Work | None:
        """The same work without the faults that the labels show, if they show any."""
        work, inputs, linearised = self._work, self._work.inputs, self._linearised
        if (
            not linearised
            or linearised.data is not inputs.data
            or inputs.is_taught
            or work.options.trust_labels
        ):
            return None
        if inputs.cleanings == _MOST_ROUNDS:
            return None
        data, request, shifts = find_faults(linearised, self._committee, inputs.request)
        valid = inputs.valid and shifted(inputs.valid, shifts)
        changed = inputs._replace(data=data, valid=valid, request=request, cleanings=inputs.cleanings + 1)
        return None if data is inputs.data else replace(work, inputs=changed)

    def is_bent(self, cleaner: Work) -> bool:
        """Whether the faults swayed the loss so much that the fit must begin again, and cannot go on from here."""
        arrays = self.fitted.draft.factors.arrays
        losses = [each.runner.sums(each.inputs.data).loss(arrays) for each in (self._work, cleaner)]
        return max(losses) > _BENDING * min(losses)

    def completed(self, result: FitResult) -> FitResult:
        """With error bars, and a word on what was left out."""
        warn_of_faults((model := result.model).record)
        is_new = self._work.inputs.original is None
        advice = (
            advice_on_charges(self._linearised, self._work.options) if self._linearised and is_new else ""
        )
        record = model.record | ({"without_charges": advice} if advice else {})
        return replace(result, model=Model(model.potential, model.factors, record, self._committee))
