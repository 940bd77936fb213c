"""The plants that a log leaves possible: an ellipsoid about the coefficients of every sensor's equation."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from cascadekit.certificates.statistical.assumptions import (
    UNTESTED,
    band_assumptions,
    change_verdict,
    merged_verdicts,
    timing_error,
)
from cascadekit.data.dataset import DataSet
from cascadekit.errors import ArgumentError, DataError
from cascadekit.identification.assumption import Assumption
from cascadekit.identification.changes.variation import Variation
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import logged
from cascadekit.identification.plant_log import PlantLog
from cascadekit.identification.sensors import review
from cascadekit.identification.sensors.base_row import WHITE, BaseRow
from cascadekit.identification.sensors.fitting import fit_model
from cascadekit.identification.sensors.known_stages import contradicted
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.identification.sensors.rows import Row
from cascadekit.identification.states import rows as least_squares
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.text import listing

# The lowest and the highest confidence that can be asked for.
_LEAST_CONFIDENCE, _MOST_CONFIDENCE = 0.5, 1 - 1e-9
# Of a longer log of the whole state, only so many samples are read.
_MOST_SAMPLES = 200_000
# A record runs away if each of its last two quarters moves so many times more than the one before. A record of so few
# samples is kept whole.
_RUNAWAY, _LEAST_KEPT = 8.0, 32


def check_confidence(confidence: object) -> float:
    """Return `confidence`, which must be a probability of at least a half."""
    if not isinstance(confidence, numbers.Real) or not _LEAST_CONFIDENCE <= float(confidence) <= _MOST_CONFIDENCE:
        raise ArgumentError(f"confidence is {confidence!r}. Give a probability from 0.5 to below 1, such as 0.99.")
    return float(confidence)


@dataclass(frozen=True, eq=False)
class Region:
    """The shape of the confidence region. Its radius depends on the confidence, and on what is asked of it.

    Attributes:
        plant: the physical part of the one that was declared.
        data, samples: the log, as given and as fitted.
        rows: of each sensor of an unknown or contradicted stage, by its place in [x; u].
        notes: what was done to the log.
        variation: what changes within the log. Where anything does, a result must hold on `each` plant.
        model: the fit from sensors that the rows grew from, or None where they are in the declared states alone.
        verdicts: on the excited band, any known stages, and replaced readings.
        short: the log allowed nothing but least squares.
    """

    plant: Interconnection
    data: DataSet
    samples: Samples
    rows: Mapping[int, BaseRow]
    notes: tuple[str, ...]
    variation: Variation
    model: SensorModel | None = None
    verdicts: tuple[Assumption, ...] = ()
    short: bool = False

    @classmethod
    def of(cls, fit: Fit) -> Region:
        """Return the region about a fit to data. Raises a DataError if they are too poor for any."""
        data, plant = logged(fit), fit.plant.physical
        log = PlantLog.of(plant, data)
        notes, kept = data.notes + log.notes, _before_divergence(log)
        if kept.samples < log.samples:
            notes += (f"The log grows without bound, so only its first {kept.samples} samples count.",)
        try:
            with np.errstate(all="ignore"):
                model = (lambda: fit.model) if kept.samples == log.samples else cache(lambda: fit_model(plant, kept))
                region = cls._fitted(fit, kept, model, notes)
                rows = (row for one in region.each.values() for row in one.allowed_rows)
                if all(np.isfinite(row.equation.covariance_root).all() for row in rows):
                    return replace(region, verdicts=band_assumptions(fit.bands, plant.dt) + region.verdicts)
        except (np.linalg.LinAlgError, OverflowError):
            pass
        raise DataError(
            "The log's numbers span too wide a range to be fitted. Check it for wild values, and its units."
        )

    @classmethod
    def _fitted(cls, fit: Fit, log: PlantLog, fitted: Callable[[], SensorModel], notes: tuple[str, ...]) -> Region:
        data, plant = logged(fit), fit.plant.physical
        whole = fit.log is not None and log.samples == fit.log.samples
        variation = cache(lambda: fit.model_variation if whole else Variation.of(fitted()))
        untested = Variation(SensorModel.empty(plant), {})
        if least_squares.is_short(plant, log):
            samples = least_squares.centred(plant, log)
            return cls(
                plant, data, samples, least_squares.least_squares_rows(plant, samples), notes, untested, short=True
            )
        stand_ins, verdicts = _known_stages(plant, log, fitted)
        if plant.whole_state and any(stage.size > 1 and not stage.subsystem.known for stage in plant.stages):
            samples = least_squares.centred(plant, log.excerpt(_MOST_SAMPLES))
            if declared := least_squares.state_rows(plant, samples):
                changed = least_squares.changed_states(plant, log)
                if not (any(changed.values()) and variation().parts):
                    steady = replace(untested, tested=tuple(changed))
                    return cls(plant, data, samples, declared | stand_ins, notes, steady, verdicts=verdicts)
        model = fitted()
        rows = {sensor: model.rows[sensor] for sensor in model.equations}
        # The fit keeps wild readings wherever an equation explains them, so those that it replaced have passed a test.
        if any(model.spikes[sensor] for sensor in rows):
            verdicts += (Assumption("the readings that were replaced as wild were noise", "passed"),)
        if poor := review.poorly_simulated(model, variation):
            detail = f"it misses by {max(poor.values()):.0%}; repeat the test from rest, while nothing else moves"
            verdicts += (Assumption("the fit simulates its own log", "failed", detail),)
        notes += tuple(map(str, review.notes(model)))
        return cls(plant, data, model.samples, rows | stand_ins, notes, variation(), model, verdicts)

    @cached_property
    def each(self) -> dict[str, Region]:
        """The region of each plant that the log shows, by its label; this one alone, where it shows only one."""
        models = self.variation.models.items()
        return {label: replace(self, rows={j: one.rows[j] for j in self.rows}) for label, one in models} or {"": self}

    @property
    def exact_stages(self) -> list[Stage]:
        """The known stages for which no rows stand in."""
        return [s for s in self.plant.stages if s.subsystem.known and s.sensor_columns[0] not in self.rows]

    def name(self, column: int) -> str:
        """Return the name of a signal."""
        return self.plant.signals.names[column]

    @cached_property
    def _timing(self) -> tuple[float, list[Assumption]]:
        return timing_error(self.data, self.samples, {self.name(j): j for j in self.rows})

    @cached_property
    def allowed_rows(self) -> list[BaseRow]:
        """The rows, with the allowance for an altered log."""
        return [replace(row, timing=self._timing[0]) if self._timing[0] else row for row in self.rows.values()]

    @cached_property
    def assumptions(self) -> tuple[Assumption, ...]:
        """All that is assumed, each with what the log says of it."""
        found = [*UNTESTED, *self._timing[1], *self.verdicts]
        if self.short:
            found.append(Assumption("the declared states and any known stages are right", "not tested", "a short log"))
        found += [change_verdict(self.variation, self.rows)] * bool(self.rows)
        rows = [pair for one in self.each.values() for pair in one.rows.items()]
        verdicts = [(self.name(j), verdict) for j, row in rows for verdict in row.verdicts]
        if self.short:
            coloured = Assumption(WHITE, "failed", "a noise model needs more samples; record a longer log")
            fitted = ((j, row) for j, row in self.rows.items() if isinstance(row, Row))
            verdicts += [(self.name(j), coloured) for j, row in fitted if least_squares.looks_coloured(row)]
        return (*found, *merged_verdicts(verdicts))

    @property
    def objection(self) -> str | None:
        """A sentence on the first assumption that failed, if one did."""
        failed = [assumption for assumption in self.assumptions if assumption.status == "failed"]
        return f"It cannot be assumed that {failed[0].statement}: {failed[0].detail}." if failed else None


def _before_divergence(log: PlantLog) -> PlantLog:
    """Return the log without the ends of records that run away, beside which all else would be rounding error."""
    segments = []
    for segment, record in zip(log.segments, log.records(), strict=True):
        signals = np.array(list(record.values()))
        length = signals.shape[1]
        while length > _LEAST_KEPT:
            _, *sizes = (np.ptp(quarter, axis=1) for quarter in np.array_split(signals[:, :length], 4, axis=1))
            if not ((sizes[1] > _RUNAWAY * sizes[0]) & (sizes[2] > _RUNAWAY * sizes[1])).any():
                break
            length -= length // 8
        segments.append(replace(segment, stop=segment.start + length - 1))
    return replace(log, segments=tuple(segments))


def stage_outputs(plant: Interconnection, stage: Stage) -> list[int]:
    """Return the sensors of `stage`, and those of its states that others hear."""
    heard = {j for other in plant.stages if other is not stage for j in other.columns.tolist()}
    return [j for j in stage.own if j in heard or j in stage.sensor_columns]


def _known_stages(
    plant: Interconnection, log: PlantLog, fitted: Callable[[], SensorModel]
) -> tuple[dict[int, BaseRow], tuple[Assumption, ...]]:
    """Return rows to stand in for each known stage that its log contradicts, and the verdict on them all."""
    statement = "the known stages are exactly as declared"
    known = [stage for stage in plant.stages if stage.subsystem.known]
    if not any(log.holds(stage.sensor_columns) for stage in known):
        return {}, (Assumption(statement, "not tested"),) * bool(known)
    model = fitted()
    if not (wrong := contradicted(model)):
        tested = all(stage.sensor_columns[0] in model.estimates for stage in known)
        return {}, (Assumption(statement, "passed" if tested else "not tested"),)
    for stage in wrong:
        if stage_outputs(model.plant, stage) != sorted(stage.sensor_columns):
            detail = f"the log of {stage.name!r} contradicts its matrices; correct them, or declare it as unknown"
            return {}, (Assumption(statement, "failed", detail),)
    detail = f"not {listing((stage.name for stage in wrong), 3)}; a fit to the log stands in"
    rows = {j: model.rows[j] for stage in wrong for j in stage.sensor_columns}
    return rows, (Assumption(statement, "allowed for", detail),)
