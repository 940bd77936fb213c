"""Cut a sensor's log into the parts that show different plants, and give each part its own fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cascadekit.identification.changes.effects import TIME, as_logged, record_starts
from cascadekit.identification.changes.moves import Move, moves_of, separable
from cascadekit.identification.changes.scan import MOST_RECORDS, SPLITS, differ
from cascadekit.identification.changes.varying import SAMPLES_EACH, Varying
from cascadekit.identification.process.estimate import ProcessEstimate
from cascadekit.identification.sensors.base import MOST_MISFIT, BaseEstimate
from cascadekit.identification.sensors.base_row import BaseRow
from cascadekit.identification.sensors.preparation import Samples
from cascadekit.identification.sensors.residuals import LEVEL
from cascadekit.identification.sensors.rows import Row
from cascadekit.identification.sensors.sensor import SensorEstimate

# With fewer samples than this, a log or a part of it has too few for a fit of its own.
LEAST_SAMPLES = 100
# Of a longer log, about so many samples are read, in so many stretches from its start to its end.
MOST_SAMPLES, _STRETCHES = 10_000, 16
# A part is cut again so many times at most.
_DEPTH = 2


@dataclass(frozen=True, eq=False)
class Part:
    """The fit from `start` to `stop`, which count samples through all records."""

    start: float
    stop: float
    varying: Varying | Move

    def values(self, time: float, shares: Mapping[int, float]) -> dict[int, float]:
        """Return each variable's value at this `time`, with these `shares` of the log below each signal's level."""
        schedules = sorted((effect.schedule for effect in self.varying.effects), key=lambda one: len(one.knots))
        return {
            one.variable: time
            if one.variable == TIME
            else float(np.interp(shares[one.variable], one.shares, one.knots))
            for one in schedules
        }


def testable(found: BaseEstimate) -> bool:
    """Return whether an equation rests on enough samples, or a process model on enough moves, to show a change."""
    if not isinstance(found, SensorEstimate):
        return isinstance(found, ProcessEstimate) and bool(separable(found))
    return found.estimate.count >= max(LEAST_SAMPLES, 2 * SAMPLES_EACH * found.estimate.orders.parameters)


def constant(found: SensorEstimate, lengths: Sequence[int], like: Row | None = None) -> Varying:
    """Return the equation with no effects yet. `lengths` are those of the records, in the log's order."""
    return Varying.of(found.on(_clocked(found.logged, lengths, found.stride)), like)


def parts_of(found: BaseEstimate, row: BaseRow, lengths: Sequence[int]) -> list[Part]:
    """Return the fits that the log asks for, in order of time; none where one linear plant explains it."""
    if isinstance(found, ProcessEstimate):
        # A drifting load lets the moves fit better apart, so their own models must differ too, or one plainly fail.
        moves = [Part(*move) for move in moves_of(found, lengths)]
        rows = [part.varying.row({}) for part in moves]
        return moves if moves and (found.misfit > MOST_MISFIT or differ(rows, found.task.direct)) else []
    assert isinstance(found, SensorEstimate)
    assert isinstance(row, Row)
    whole = constant(found, lengths, row)
    parts = _parts(whole, _DEPTH)
    return parts if len(parts) > 1 or parts[0].varying.effects else []


def _clocked(logged: Samples, lengths: Sequence[int], stride: int) -> Samples:
    """Return the log with its clock and a copy of each signal, thinned if it is long."""
    records = logged.records
    own = [len(next(iter(record.values()))) for record in records]
    lengths = lengths if sorted(lengths, reverse=True) == own else own
    starts = record_starts(lengths)
    records = [
        record | {as_logged(j): signal for j, signal in record.items()} | {TIME: start + np.arange(float(length))}
        for record, start, length in zip(records, starts, own, strict=True)
    ]
    log = replace(Samples.of(records, logged.scale), at_rest=logged.at_rest)
    total, kept = sum(lengths), MOST_SAMPLES * stride // _STRETCHES
    if total <= 2 * MOST_SAMPLES * stride:
        return log
    return _within(log, [(start, start + kept - 1) for start in np.linspace(0, total - kept, _STRETCHES).round()])


def _within(log: Samples, spans: Iterable[Sequence[float]]) -> Samples:
    pairs = [(record, (record[TIME] >= a) & (record[TIME] <= b)) for a, b in spans for record in log.records]
    cut = Samples.of(({j: signal[kept] for j, signal in record.items()} for record, kept in pairs), log.scale)
    return replace(cut, at_rest=log.at_rest and all(kept[0] for _, kept in pairs if kept.any()))


def _parts(whole: Varying, depth: int) -> list[Part]:
    """Return the best of one fit that varies smoothly, a fit to each record, and fits before and after a jump."""
    spans = sorted(record[TIME][[0, -1]].tolist() for record in whole.log.records)
    start, stop = spans[0][0], spans[-1][1]
    smooth = whole.grown()
    options = [[Part(start, stop, smooth)]]
    if not depth:
        return options[0]
    timed = any(effect.schedule.variable == TIME for effect in whole.shown)
    cuts, jump, gap = [spans] * (1 < len(spans) <= MOST_RECORDS), whole.likeliest_jump, (stop - start) / SPLITS
    if all(abs(jump - end) > 2 * gap for _, end in spans[:-1]) and (not timed or smooth.jumps(jump)):
        cuts.append([[start, jump - gap], [jump + gap, stop]])
    # A noise model can hide a large change from the test of one equation, so parts that fit better are compared too.
    for cut in (cut for cut in cuts if timed or _fits_better(smooth, cut)):
        own = [fit for span in cut if (fit := _own_fit(whole, span))]
        if len(own) > 1 and (timed or differ([fit.base for fit in own], whole.found.task.direct)):
            options.append([part for fit in own for part in _parts(fit, depth - 1)])
    return min(options, key=_score)


def _fits_better(whole: Varying, cut: Sequence[Sequence[float]]) -> bool:
    """Return whether these parts, each with the same form but its own coefficients and noise, have a better score."""
    found, logs = whole.found.estimate, [_within(whole.found.logged, [span]) for span in cut]
    parts = [whole.found.on(log).estimate for log in logs if _long_enough(whole, log)]
    if len(parts) < 2:
        return False
    count, more = sum(part.count for part in parts), (len(parts) - 1) * found.orders.parameters
    return sum(part.cost for part in parts) + more * math.log(count) < found.cost / found.count * count


def _long_enough(whole: Varying, log: Samples) -> bool:
    return log.longest >= max(LEAST_SAMPLES, 4 * whole.found.estimate.orders.memory + 4) * whole.found.stride


def _own_fit(whole: Varying, span: Sequence[float]) -> Varying | None:
    """Return the fit of one part, with its own form. None if the part is too short or too quiet to show a plant."""
    log, task, stride = _within(whole.log, [span]), whole.found.task, whole.found.stride
    if not _long_enough(whole, log):
        return None
    if not all(any(np.ptp(batch[j], axis=1).any() for batch in log.batches) for j in task.direct):
        return None
    found = SensorEstimate.at_stride(log, task, stride)
    return Varying.of(found) if found.p_value < LEVEL else None


def _score(parts: list[Part]) -> float:
    fits = [part.varying for part in parts if isinstance(part.varying, Varying)]
    return float(np.average([fit.score for fit in fits], weights=[fit.estimate.count for fit in fits]))
