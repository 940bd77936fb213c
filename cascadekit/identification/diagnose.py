"""How good a log is for a plant, before any controller is designed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cascadekit.data.dataset import DataSet, check_data
from cascadekit.errors import DataError
from cascadekit.identification import informativity
from cascadekit.identification.experiment import samples_needed
from cascadekit.identification.fit import PlantFit, Ranks, identify, residuals
from cascadekit.identification.identification import Identification
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensor_summary import SensorFit, table_rows
from cascadekit.identification.sensors.fit import RealisedFit
from cascadekit.model.interconnection import Interconnection, check_plant
from cascadekit.model.names import listing
from cascadekit.model.stage import Stage
from cascadekit.numerics.arrays import TINY, Array, ReadOnlyArrays
from cascadekit.numerics.regression import Regression, column_norms
from cascadekit.numerics.threads import single_threaded
from cascadekit.text import paragraphs, table

# The share of the log that is held out, and the most samples of it that are used.
_HELD_OUT, _MOST_HELD_OUT = 0.3, 100_000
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
    """

    samples: int
    samples_needed: int
    stages: tuple[StageDiagnosis, ...]
    findings: tuple[str, ...]
    sensor_fits: tuple[SensorFit, ...] = ()
    notes: tuple[str, ...] = ()
    plant: Interconnection | None = None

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
def diagnose(plant: Interconnection, data: DataSet) -> Diagnosis:
    """Report each stage's rank, conditioning, residual and fit on held-out samples.

    For a plant with sensors, report each one's order, dead time, steady gain and many-step prediction instead.

    Args:
        plant: the declared structure.
        data: a log of it.

    Returns:
        The report. Data that are too short, too quiet or at odds with the structure are its `findings`, not errors.

    >>> from cascadekit import Subsystem
    >>> plant = Interconnection.series([Subsystem("tank", outputs=["level"])])
    >>> diagnose(plant, DataSet([1.0, 0.0, 2.0], outputs={"tank": [0.0, 1.0, 0.5, 2.25]})).findings[0][:32]
    "Too few samples for stage 'tank'"
    """
    plant = check_plant(plant).with_dt(check_data(data).dt)
    log = PlantLog.of(plant, data)
    try:
        identified = Identification.of(plant, data)
    except DataError as shortfall:
        # The data match the plant, so they are only too poor to fit.
        return Diagnosis(log.samples, samples_needed(plant), (), (str(shortfall),), plant=plant)
    return diagnosis_of(identified)


def diagnosis_of(identified: Identification) -> Diagnosis:
    """Return the report on a fit that has been made: by least squares, or from sensors."""
    plant, fit, found = identified.plant, identified.fit, identified.findings
    log = fit.log or PlantLog(())
    if isinstance(fit, RealisedFit):
        faults = found.wrong_model, found.poor_excitation, found.narrow_excitation, found.poor_prediction
        evidence = tuple(filter(None, faults)), identified.sensor_fits, identified.notes
        return Diagnosis(log.samples, samples_needed(plant, fit.offset), (), *evidence, plant)
    needed, cut = samples_needed(plant, fit.offset), round((1 - _HELD_OUT) * log.samples)
    early = identify(fit.plant, log.between(0, cut), fit.offset) if needed <= cut < log.samples else None
    late = log.between(cut, log.samples).excerpt(_MOST_HELD_OUT)
    stages = tuple(_stage(stage, regression, fit, early, late) for stage, regression in fit.regressions)
    if fit.undetermined:
        findings = [str(informativity.too_little_data(fit))]
    else:
        texts = (
            found.contradiction or found.missing_dynamics,
            found.wrong_model,
            found.unchecked_noise,
            found.narrow_excitation,
            found.poor_excitation or _poor_fit(stages),
        )
        findings = [text for text in texts if text]
    return Diagnosis(log.samples, needed, stages, tuple(findings), plant=plant)


def _stage(
    stage: Stage, regression: Regression, fit: PlantFit, early: PlantFit | None, late: PlantLog
) -> StageDiagnosis:
    error = quality = None
    if early is not None and all(stage is not other for other, _ in early.undetermined):
        own = stage.own
        missed = column_norms(residuals(stage, early.stages[fit.plant.stages.index(stage)], late).T)
        change = column_norms((late.after(own) - late.before(own)).T)
        error = missed / np.sqrt(late.samples)
        quality = 1 - missed / np.maximum(change, missed / _WORST_RATIO + TINY)
    return StageDiagnosis(
        stage.name,
        stage.subsystem.states,
        fit.ranks(regression),
        regression.conditioning,
        regression.deviation,
        error,
        quality,
    )


def _poor_fit(stages: tuple[StageDiagnosis, ...]) -> str | None:
    poor = [s.name for s in stages if s.held_out_fit is not None and s.held_out_fit.min() < _POOR_FIT]
    if not poor:
        return None
    return (
        f"On held-out samples, the fit of {listing(poor, 4)} is hardly better than predicting no change. Either the "
        "states move less than their noise in one sample, so decimate the log, or its last part behaves differently."
    )
