"""Choose the form of a process model, by the Bayesian information criterion."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

import numpy as np

from cascadekit.identification.process.likelihood import CosineLog, ProcessModel, Start
from cascadekit.identification.process.path import ProcessPath
from cascadekit.identification.process.spectrum import Spectrum
from cascadekit.identification.sensors.tasks import MOST_LAG, Task

# A few moves show no more poles than this. Further lags count as dead time.
MOST_POLES = 4
# The first guess is the best of so many dead times and so many time constants.
_DELAYS, _RATES = 14, 8
# The lags of the model lead those of a sampled plant by half a sample each, so a given dead time may grow by this.
_GIVEN_DELAY = 2
_MOST_ROUNDS = 8
# A dead time that is suspect must leave no more than this share of the squared error.
_CLEARLY = 0.25


def best_model(log: CosineLog, task: Task) -> ProcessModel:
    """Return the best of a greedy search that starts from one lag and a dead time for each direct source."""
    model = ProcessModel(log, (), Spectrum(np.ones(len(log.target)), 1.0, 0))
    for source in task.direct:
        model = _with_source(model, task, source)
    best = model.refined()
    for source in task.disturbances:
        best = min(best, _with_source(best, task, source).refined(), key=lambda model: model.score)
    tried = {_form(best)}

    def rank(model: ProcessModel) -> tuple[int, float]:
        return abs(model.paths[0].order - task.order) if task.order else 0, model.score

    for _ in range(_MOST_ROUNDS):
        # A form may be reached by several guesses at once, but is not returned to.
        near = (*_neighbours(best), *_other_disturbances(best, task))
        fresh = [model for model in near if _form(model) not in tried]
        tried |= set(map(_form, fresh))
        found = min((model.descended().with_own_noise() for model in fresh), key=rank, default=best).refined()
        if rank(found) >= rank(best):
            break
        best = found
    return best


def _form(model: ProcessModel) -> tuple[object, ...]:
    return model.start, model.trend, *(path.form for path in model.paths)


def _with_source(model: ProcessModel, task: Task, source: int) -> ProcessModel:
    """Return `model` with one more path: the lag and dead time of a grid that fit best."""
    first, longest = task.earliest[source], max(model.log.lengths)
    delays = first, first + min(MOST_LAG, max(task.reach, 1) if source in task.disturbances else longest / 2)
    if task.delay is not None and source in task.direct:
        delays = first + task.delay, first + task.delay + _GIVEN_DELAY
    grid = itertools.product(
        np.geomspace(1, delays[1] - delays[0] + 1, _DELAYS) + delays[0] - 1, np.geomspace(0.3 / longest, 0.7, _RATES)
    )
    guesses = (replace(model, paths=(*model.paths, ProcessPath(source, delay, delays, rate))) for delay, rate in grid)
    ranked = sorted(guesses, key=lambda guess: guess.cost)
    # A dead time as long as the steps are apart credits each response to the step before. That is mostly an error.
    apart = min(np.diff(steps).min(initial=longest) for steps in model.log.steps)
    prompt = next((guess for guess in ranked if guess.paths[-1].delay < apart / 2), ranked[0])
    if prompt is ranked[0]:
        return prompt
    late, prompt = ranked[0].descended(), prompt.descended()
    return late if np.sum(late.errors**2) < _CLEARLY * np.sum(prompt.errors**2) else prompt


def _other_disturbances(model: ProcessModel, task: Task) -> Iterator[ProcessModel]:
    """Yield the model with each disturbance added or dropped: a poor form of another path can hide one, or fake it."""
    for source in task.disturbances:
        others = tuple(path for path in model.paths if path.source != source)
        yield _with_source(model, task, source) if others == model.paths else replace(model, paths=others)


def _neighbours(model: ProcessModel) -> Iterator[ProcessModel]:
    """Yield the forms that differ in one thing, each with a guess at its parameters."""
    paths, longest = model.paths, max(model.log.lengths)
    for index, path in enumerate(paths):
        for other in _other_paths(path, longest, _ringing(model)):
            yield replace(model, paths=(*paths[:index], other, *paths[index + 1 :]))
    # The sensor integrates every source or none: no input could move an integrator that a disturbance had to itself.
    if paths[0].integrates:
        yield replace(model, paths=tuple(replace(path, rate=0.1 / longest, held=False) for path in paths))
    else:
        yield replace(model, paths=tuple(replace(path, rate=0.0, held=True) for path in paths))
    yield from (replace(model, start=start) for start in get_args(Start) if not all(model.log.rested))
    yield replace(model, trend=not model.trend)


def _ringing(model: ProcessModel) -> float:
    """Return the time constant of the oscillation that stands out most among the errors."""
    length = model.log.lengths[0]
    return length / np.pi / (1 + int(np.abs(model.innovations[: length - 1]).argmax()))


def _other_paths(path: ProcessPath, longest: int, ringing: float) -> Iterator[ProcessPath]:
    """Yield paths with a lag, a pair or a zero more or less, and about the same mean delay."""
    slow = [] if path.held else [min(1 / max(path.rate, 1 / longest) - 1, longest)]
    spare, times = path.delay - path.delays[0], [*slow, *path.lags, *path.pair[:1]]
    if path.order < MOST_POLES:
        # Behind an integrator, a lag may be of any length.
        for lag in {
            max(0.6 * spare, 0.5),
            max(min(times, default=0) / 3, 0.5),
            longest / 2 if path.integrates else 0.5,
        }:
            yield replace(path, delay=path.delay - min(lag, spare), lags=(*path.lags, lag))
    if path.lags:
        yield replace(path, delay=path.delay + path.lags[-1], lags=path.lags[:-1])
    if path.pair:
        yield replace(path, lags=(*path.lags, 1.2 * path.pair[0], 0.8 * path.pair[0]), pair=())
    else:
        if len(path.lags) >= 2:
            yield replace(path, lags=path.lags[:-2], pair=(sum(path.lags[-2:]) / 1.6, 0.8))
        if slow and len(path.lags) < 2:
            pair = (slow[0] + sum(path.lags) + spare / 2) / 1.2, 0.6
            yield replace(path, delay=path.delay - spare / 2, rate=1.0, held=True, lags=(), pair=pair)
        if path.order + 2 - bool(path.lags) <= MOST_POLES:
            quick = sum(path.lags[-1:]) + spare / 2
            yield replace(path, delay=path.delay - spare / 2, lags=path.lags[:-1], pair=(quick / 1.4 + 0.5, 0.7))
            yield replace(path, lags=path.lags[:-1], pair=(ringing, 0.2))
    if path.zero:
        yield replace(path, zero=())
    elif path.order < MOST_POLES:
        # An inverse response poses as dead time, and a lead as a quicker lag, so each comes with a lag.
        lag, tail = max(spare / 3, 1.0), min(3 * max(times, default=1.0), longest / 2)
        yield replace(path, delay=path.delay - 2 * spare / 3, lags=(*path.lags, lag), zero=(-lag,))
        yield replace(path, lags=(*path.lags, tail), zero=(0.8 * tail,))
        yield replace(path, lags=(*path.lags, tail), zero=(1.3 * tail,))
    if not path.zero and path.order > 1:
        yield replace(path, delay=path.delay - spare / 2, zero=(-spare / 2 - 1,))
