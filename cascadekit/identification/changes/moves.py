"""Whether a log of few moves shows the same plant in each: a likelihood-ratio test of one process model for each."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from cascadekit.identification.changes.effects import EXTRA, record_starts
from cascadekit.identification.changes.scan import CHANGE_LEVEL
from cascadekit.identification.process.estimate import ProcessEstimate
from cascadekit.identification.process.row import PosteriorRow

# More moves than this are too small to fit each.
_MOST_MOVES = 8


@dataclass(frozen=True, eq=False)
class Move:
    """The process model of one move. It stands in for a `Varying` that has no effects."""

    found: ProcessEstimate
    effects: tuple[()] = ()

    def row(self, values: Mapping[int, float]) -> PosteriorRow:
        """Return the models that this move cannot rule out."""
        return self._row

    @cached_property
    def _row(self) -> PosteriorRow:
        return self.found.row(self.found.logged, [])


def separable(found: ProcessEstimate) -> list[tuple[int, int, int]]:
    """Return the record, the first sample and the end of each move; none unless they can be told apart."""
    listed = list(_spans(found)) if len(found.model.paths) == 1 else []
    # A ramp by itself shows neither lags nor dead time, and passes a dead band off as either.
    stepped = all(len(found.model.log.steps[record]) for record, _, _ in listed)
    return listed if stepped and 1 < len(listed) <= _MOST_MOVES else []


def _spans(found: ProcessEstimate) -> Iterator[tuple[int, int, int]]:
    log, (path,) = found.model.log, found.model.paths
    settles = float(path.delay + 2 * found.horizon / found.stride)
    for index, (record, steps, length) in enumerate(zip(log.records, log.steps, log.lengths, strict=True)):
        starts: list[int] = []
        # A step begins a move unless it comes before the plant could answer the last one.
        for step in steps.tolist():
            starts += [step] * (step < length - settles and (not starts or step > starts[-1] + settles))
        if any(np.ptp(record[j]) for j in found.task.inputs):
            yield from ((index, *ends) for ends in itertools.pairwise([0, *starts[1:], length]))


def moves_of(found: ProcessEstimate, lengths: Sequence[int]) -> list[tuple[float, float, Move]]:
    """Return each move's start, end and model, or none if one model explains all. `lengths` are the records'."""
    if not (listed := separable(found)):
        return []
    model, (path,), sensor = found.model, found.model.paths, found.task.sensor
    records = [dict(record) for record in model.log.records]
    for (column, (own, start, stop)), (index, record) in itertools.product(
        enumerate(listed, EXTRA), enumerate(records)
    ):
        time = np.arange(len(record[sensor]))
        record[column] = record[path.source][np.clip(time, start, stop) if index == own else 0 * time]
    paths = tuple(replace(path, source=EXTRA + k) for k in range(len(listed)))
    apart = replace(model, log=model.log.with_records(records), paths=paths).refined().with_whole_noise()
    rise = replace(model, noise=apart.noise).descended().cost - apart.cost
    if special.chdtrc((len(listed) - 1) * (len(model.parameters) + 1), max(rise, 0.0)) >= CHANGE_LEVEL:
        return []
    moves, firsts = [], record_starts(lengths)
    responses = apart.gains[: len(listed), None] * apart.regressors[: len(listed)]
    for k, (index, start, stop) in enumerate(listed):
        others = zip(records, model.log.restored(responses.sum(axis=0) - responses[k]), strict=True)
        alone = [record | {sensor: record[sensor] - other, path.source: record[EXTRA + k]} for record, other in others]
        single = replace(apart, log=model.log.with_records(alone), paths=(replace(apart.paths[k], source=path.source),))
        ends = (float(firsts[index] + end * found.stride) for end in (start, stop - 1))
        moves.append((next(ends), next(ends), Move(replace(found, model=single))))
    return sorted(moves, key=lambda move: move[0])
