"""How good a log is for a plant, before any controller is designed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cascadekit.errors import DataError
from cascadekit.findings import Finding, first
from cascadekit.identification.experiment import samples_needed
from cascadekit.identification.identify import Data, reused
from cascadekit.identification.nominal import NominalPlant, Ranks
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensor_summary import TRAINING_SHARE, SensorFit, table_rows
from cascadekit.identification.states.least_squares import fit_states, residuals
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import TINY, Array, ReadOnlyArrays
from cascadekit.numerics.regression import Regression, column_norms
from cascadekit.numerics.threads import single_threaded
from cascadekit.text import listing, paragraphs, table

_MOST_HELD_OUT = 100_000
# A held-out fit below this is hardly better than predicting no change.
_POOR_FIT = 0.1
# An error is reported as at most this many times that of predicting no change.
_WORST_RATIO = 1000


@dataclass(frozen=True, eq=False)
class StageDiagnosis(ReadOnlyArrays):
    """The least-squares fit of one unknown stage. The arrays have an entry for each of its `states`.

    Attributes:
        ranks, conditioning, residual: as in a design's stage records.
        held_out_error: the root mean square one-step error on the last 30% of the log, of a fit to the rest.
            It is None where the rest is too short to fit.
        held_out_fit: 1 − that error / the error of predicting no change. 1 is perfect; 0 is no better.
    """

    name: str
    states: tuple[str, ...]
    ranks: Ranks
    conditioning: float
    residual: Array
    held_out_error: Array | None
    held_out_fit: Array | None


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """A report on each unknown stage, and in `findings` whatever speaks against designing from this log.

    Attributes:
        samples, samples_needed: the transitions in the log, and the least number for this plant.
        stages: where the whole state is logged, each stage's least-squares fit.
        sensor_fits: where it is not, each sensor's order, dead time, steady gain and fit on held-out samples.
        notes: what was assumed or changed in reading and fitting the log.
        plant: as it was declared, with the sample time.
        codes: the code of each of the `findings`.
    """

    samples: int
    samples_needed: int
    stages: tuple[StageDiagnosis, ...]
    findings: tuple[str, ...]
    sensor_fits: tuple[SensorFit, ...] = ()
    notes: tuple[str, ...] = ()
    plant: Interconnection | None = None
    codes: tuple[str, ...] = ()

    def rows(self) -> list[list[str]]:
        """Return the report as a table of text, under a row of headings."""
        if self.plant is not None and not self.stages and (self.sensor_fits or not self.plant.whole_state):
            return table_rows(self.sensor_fits, self.plant.inputs, self.plant.dt)
        rows = [["stage", "rank", "conditioning", "state", "one-step error", "held out", "held-out fit"]]
        for stage in self.stages:
            lead = [stage.name, str(stage.ranks), f"{stage.conditioning:.3g}"]
            for index, state in enumerate(stage.states):
                unseen = ["-", "-"]
                if stage.held_out_error is not None and stage.held_out_fit is not None:
                    unseen = [f"{stage.held_out_error[index]:.3g}", f"{stage.held_out_fit[index]:.0%}"]
                rows.append([*(["", "", ""] if index else lead), state, f"{stage.residual[index]:.3g}", *unseen])
        return rows

    def __repr__(self) -> str:
        title = f"Data: {self.samples} samples, of which this plant needs at least {self.samples_needed}"
        rows = table(self.rows()) if self.stages or self.sensor_fits else []
        return "\n".join([title, *rows, *paragraphs(self.findings, "  ! "), *paragraphs(self.notes, "  - ")])


@single_threaded()
def diagnose(plant: Interconnection, data: Data) -> Diagnosis:
    """Report each stage's rank, conditioning, residual and fit on held-out samples.

    For a plant with sensors, report each one's order, dead time, steady gain and many-step prediction instead.

    Args:
        plant: the declared structure.
        data: a log of it, or a fit to one.

    Returns:
        The report. Data that are too short, too quiet or at odds with the structure are its `findings`, not errors.

    >>> from cascadekit import DataSet, Subsystem
    >>> plant = Interconnection.series([Subsystem("tank", outputs=["level"])])
    >>> diagnose(plant, DataSet([1.0, 0.0, 2.0], outputs={"tank": [0.0, 1.0, 0.5, 2.25]})).findings[0][:32]
    "Too few samples for stage 'tank'"
    """
    fit = reused(plant, data, "least-squares")
    plant, log = fit.plant, fit.log or PlantLog(())
    try:
        nominal = fit.nominal
    except DataError as shortfall:
        # The data match the plant, so they are only too poor to fit.
        code = shortfall.code or "poor-excitation"
        return Diagnosis(log.samples, samples_needed(plant), (), (str(shortfall),), plant=plant, codes=(code,))
    needed, cut = samples_needed(plant, nominal.offset), round(TRAINING_SHARE * log.samples)
    stages: tuple[StageDiagnosis, ...] = ()
    if nominal.regressions:
        early = fit_states(nominal.plant, log.between(0, cut), nominal.offset) if needed <= cut < log.samples else None
        late = log.between(cut, log.samples).excerpt(_MOST_HELD_OUT)
        stages = tuple(_stage(stage, regression, nominal, early, late) for stage, regression in nominal.regressions)
    # Whatever could become a warning speaks against the log. A refusal hides the rest, and a cause its own symptoms.
    notes = tuple(one.text for one in fit.findings if one.weighed(True).severity == "note")
    hidden = {"missing-dynamics"} if first(fit.findings, "wrong-structure") else set()
    faults = [one for one in fit.findings if one.text not in notes and one.code not in hidden]
    faults += [] if first(fit.findings, "poor-excitation") else _poor_prediction(stages)
    faults = [one for one in faults if one.severity == "refusal"] or faults
    codes = tuple(one.code for one in faults)
    return Diagnosis(log.samples, needed, stages, tuple(map(str, faults)), fit.sensor_fits, notes, plant, codes)


def _stage(
    stage: Stage, regression: Regression, fit: NominalPlant, early: NominalPlant | None, late: PlantLog
) -> StageDiagnosis:
    error = quality = None
    if early is not None and all(stage is not other for other, _ in early.undetermined):
        own = stage.own
        missed = column_norms(residuals(stage, early.stages[fit.plant.stages.index(stage)], late).T)
        change = column_norms((late.after(own) - late.before(own)).T)
        error = missed / np.sqrt(late.samples)
        quality = 1 - missed / np.maximum(change, missed / _WORST_RATIO + TINY)
    figures = fit.ranks(regression), regression.conditioning, regression.deviation
    return StageDiagnosis(stage.name, stage.subsystem.states, *figures, error, quality)


def _poor_prediction(stages: tuple[StageDiagnosis, ...]) -> list[Finding]:
    poor = [s.name for s in stages if s.held_out_fit is not None and s.held_out_fit.min() < _POOR_FIT]
    text = (
        f"On held-out samples, the fit of {listing(poor, 4)} is hardly better than predicting no change. Either the "
        "states move less than their noise in one sample, so decimate the log, or its last part behaves differently."
    )
    return [Finding.of("poor-prediction", text)] if poor else []
