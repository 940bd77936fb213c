"""Whether the log shows that the inputs move each sensor, and if it does not, why."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from cascadekit.findings import Finding
from cascadekit.identification.sensors.base import BaseEstimate
from cascadekit.identification.sensors.choice import estimate_sensor
from cascadekit.identification.sensors.delays import lag_gains
from cascadekit.identification.sensors.equation import Orders, Term
from cascadekit.identification.sensors.estimation import Estimate
from cascadekit.identification.sensors.model import SensorModel
from cascadekit.identification.sensors.noise import NoiseModel
from cascadekit.identification.sensors.preparation import Samples, under_feedback
from cascadekit.identification.sensors.residuals import LEVEL
from cascadekit.identification.sensors.sensor import SensorEstimate
from cascadekit.text import duration, listing

# An effect can be beyond chance and still be a trace, such as a vibration, beside what really moves the sensor. That
# is so where it explains less than this share of the movement. Under feedback any effect looks small.
_TRACE = 0.25
# An input is tried up to so many samples early and late, beside an autoregression of this order, on so many samples.
_SHIFTS, _ORDER, _SAMPLES = 30, 4, 4000
# Feedback explains at least this share of an input's prediction error. A long log shows less by many other routes.
_ANSWERS = 0.03
# Rows are wild where this share of them holds most of the squared error. Normal errors put a tenth of it there.
_WILD = 0.02


def unmoved(model: SensorModel) -> dict[int, Finding]:
    """Return each sensor on which the log shows no effect of the inputs, with the cause."""
    lost: dict[int, Finding] = {}
    for column, equation in model.equations.items():
        estimate, sources = model.estimates[column], {term.source for term in equation.orders.terms}
        stage = model.plant.stage_of(column)
        # What drives the stage decides. A trace of an input that goes round it is no basis for a controller.
        sources = sources & {*estimate.task.direct} or sources - {*estimate.task.disturbances}
        if sources and sources <= lost.keys():
            lost[column] = lost[min(sources)]
        elif cause := _late_input(model, estimate) or _no_effect(model, estimate):
            lost[column] = replace(cause, stage=stage)
    return lost


def _no_effect(model: SensorModel, estimate: BaseEstimate) -> Finding | None:
    sensor = estimate.task.sensor
    name, drivers = model.name(sensor), listing(map(model.name, estimate.task.direct))
    shown, share = estimate.p_value < LEVEL, estimate.explained if isinstance(estimate, SensorEstimate) else 1.0
    if shown and share >= _TRACE:
        return None
    feedback = under_feedback(model.samples, [sensor], model.inputs) or _answered(model, sensor)
    if shown and feedback:
        return None
    if rows := _wild_rows(estimate):
        text = (
            f"A few readings of {name!r} lie far from the rest, near row {rows}, and hide how {drivers} moves it. "
            "Mark those rows as missing, or use a stretch without them."
        )
        return Finding.of("wild-rows", text)
    if shown:
        text = (
            f"{name!r} barely follows {drivers}, which explains {max(share, 0):.0%} of its movement. Something else "
            "drives it: check the columns, log that cause as a disturbance, or make larger steps."
        )
    elif feedback:
        text = (
            f"The log does not show how {drivers} moves {name!r}, as the inputs are pure feedback. Change the "
            "set-point, or add steps to the controller's output, and record again."
        )
    else:
        text = (
            f"The log shows no effect of {drivers} on {name!r} beyond chance, at a level of {LEVEL:.1%}. Check the "
            f"columns, the order of the stages{' and the given `order` and `delay`' * model.form_given}, and make "
            "steps that move the sensor by ten times its noise."
        )
    return Finding.of("poor-excitation", text)


def _answered(model: SensorModel, sensor: int) -> bool:
    """Return whether the sensor helps to predict an input, which Granger's (1969) test takes for feedback."""
    samples = model.samples.excerpt(_SAMPLES, sensor)
    forms = Orders(2 * _ORDER, ()), Orders(2 * _ORDER, (Term(sensor, 0, _ORDER),))
    for source in model.inputs if samples.count(_SHIFTS) > _SHIFTS else ():
        alone, helped = (_least_squares(samples, source, form, _SHIFTS) for form in forms)
        if alone.cost - helped.cost > max(special.chdtri(_ORDER, LEVEL), _ANSWERS * alone.count):
            return True
    return False


def _least_squares(samples: Samples, signal: int, form: Orders, first: int) -> Estimate:
    white = replace(form, drifts=False, colour=1 - form.order)
    return Estimate.of(samples, signal, white, first, NoiseModel.white())


def _wild_rows(estimate: BaseEstimate) -> str:
    """Return the rows in the longest record at which the sensor jumps, if a few jumps outweigh all the rest."""
    jumps = np.diff(estimate.logged.batches[0][estimate.task.sensor][0]) ** 2
    worst = np.argsort(-jumps)[: max(int(_WILD * len(jumps)), 1)]
    if 2 * jumps[worst].sum() < jumps.sum() or not np.median(jumps):
        return ""
    return ", ".join(map(str, sorted(worst[jumps[worst] > jumps.max() / 4][:4] + 1)))


def _late_input(model: SensorModel, estimate: BaseEstimate) -> Finding | None:
    """Return the finding that an input's future explains the sensor better than its past, beyond chance.

    Feedback looks the same, so this is asked only of an input that mostly stands still.
    """
    sensor, shifts = estimate.task.sensor, min(_SHIFTS, estimate.logged.longest // 8)
    samples = model.samples.only([sensor, *model.inputs]).excerpt(_SAMPLES, sensor)
    for source in (j for j in estimate.task.direct if j in model.inputs and estimate.delay <= shifts >= _ORDER):
        signals = [batch[source] for batch in samples.batches]
        if 2 * sum(np.count_nonzero(np.diff(signal)) for signal in signals) > samples.count():
            continue
        # Both ends are padded with rest, so that no move is lost.
        padded = (
            {j: np.pad(r[j], (2 * shifts + 2 - early, early), "edge") for j, early in ((sensor, 0), (source, shifts))}
            for r in samples.records
        )
        alone = _least_squares(Samples.of(padded, samples.scale), sensor, Orders(_ORDER, ()), 2 * shifts + 3)
        early, causal = np.split(lag_gains(alone, source, 1, range(2 * shifts + 1)), [shifts])
        lead, clear = shifts + 1 - int(early.argmax()), special.chdtri(1, LEVEL / shifts)
        if early.max() - causal.max() > clear and _gain_when_early(estimate, source, lead) > clear:
            late = duration(lead, model.plant.dt)
            text = (
                f"{model.name(sensor)!r} moves before the input {model.name(source)!r} does, so the input seems to be "
                f"logged late, by {late} or more. Line the two up in time, or check that they are not swapped."
            )
            return Finding.of("late-input", text)
    return None


def _gain_when_early(estimate: BaseEstimate, source: int, lead: int) -> float:
    """Return how far −2 log likelihood falls when the sensor is fitted anew, to `source` so many samples earlier."""
    logged = estimate.logged
    shifted = [np.pad(batch[source], [(0, 0), (0, lead)], "edge")[:, lead:] for batch in logged.batches]
    other = estimate_sensor(logged.replaced(source, shifted), estimate.task)
    return other.equation.samples * math.log(estimate.variance * estimate.stride / (other.variance * other.stride))
