"""From a log to the fastest set-point controller that it justifies."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np

from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design
from cascadekit.design.feedback import output_feedback
from cascadekit.design.parts import OperatingPoint
from cascadekit.design.saturation import checked_limits
from cascadekit.errors import ArgumentError, ModelError, SolveError
from cascadekit.findings import first
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import fit_of, logged
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.model.interconnection import Interconnection, check_plant
from cascadekit.model.internal_model import InternalModel
from cascadekit.numerics.arrays import Array, positive_number
from cascadekit.numerics.threads import single_threaded
from cascadekit.synthesis import controllability
from cascadekit.synthesis.observers import trial
from cascadekit.synthesis.observers.kalman import ObservedPlant
from cascadekit.synthesis.observers.loops import PlausibleLoops
from cascadekit.synthesis.problem import signal_sizes
from cascadekit.synthesis.tuning import advice
from cascadekit.synthesis.tuning.regulator import Family
from cascadekit.synthesis.tuning.search import Bounds, Search

# The search judges each controller on so many plants, or on fewer where three or more inputs make that slow.
_PLANTS, _PLANTS_MANY_INPUTS = 80, 20
# An input is taken to have at least this share of its range to move in.
_LEAST_ROOM = 0.1


@single_threaded()
def tune(
    plant: Interconnection,
    data: DataSet | None = None,
    *,
    limits: Mapping[str, tuple[float, float]] | tuple[float, float] | None = None,
    peak: float = 2.0,
    noise: float = 0.03,
) -> Design:
    """Return the fastest set-point controller that the data justify, with its observer inside.

    It finds each stage's order and dead time, and then the LQG controller with integral action that has the least
    error after a step in the set-point and a step in the load. A poorer log gives a slower controller, and a note on
    what experiment would earn a faster one.

    Args:
        plant: its `InternalModel` says what to track. Without one, the last stage's sensors are tracked.
        data: the log. It may be left out where every stage is known and `limits` are finite.
        limits: (lower, upper) for all inputs, or a mapping from their names to such pairs, in absolute units.
        peak: the largest sensitivity peak at the inputs, on the fitted plant and on 90% of those that fit the data.
            2 leaves a gain margin of 2 and a phase margin of 29 degrees at least; 1.4 is cautious.
        noise: the largest standard deviation that sensor noise may cause in an input, as a share of its range:
            that of the limits, or else that of the log.

    Returns:
        The design. Where no controller keeps both bounds it is the nearest, with a warning.

    Raises:
        CascadeError: the log is too poor to design from. The message says why.

    >>> import cascadekit as ck
    >>> rig = ck.Interconnection.from_matrices([[0.8, 0], [0.1, 0.9]], [[0.2], [0]], {"valve": 1, "tank": 1})
    >>> log = rig.simulate(ck.excitation(rig, 400, hold=5), measurement_noise=0.01, seed=0).records[0]
    >>> plant = ck.Interconnection.series([ck.Subsystem("tank", outputs=["level"])])
    >>> design = tune(plant, ck.DataSet(log.inputs, outputs={"tank": log.states["tank"]}), limits=(-1, 1))
    >>> design.sensor_fits[0].order, bool(design.margins.sensitivity_peak <= 2)
    (2, True)
    """
    if positive_number(peak, "peak") <= 1:
        raise ArgumentError(f"peak is {peak!r}. No feedback has a sensitivity peak of 1 or less: give 1.2 to 2.")
    positive_number(noise, "noise")
    plant = _tracking(check_plant(plant).with_dt(None if data is None else logged(data).dt))
    controllability.check_trackable(plant)
    rest = OperatingPoint(np.zeros(0), np.zeros(len(plant.inputs)))
    clipping = None if limits is None else checked_limits(plant, rest, limits)
    identified = fit_of(plant, data, "prediction-error")
    try:
        design, alarms = _tuned(identified, clipping, float(peak), float(noise))
    except SolveError as failure:
        raise identified.explained(failure) from None
    for alarm in alarms:
        warnings.warn(alarm, stacklevel=3)
    return design


def _tuned(identified: Fit, limits: Array | None, peak: float, noise: float) -> tuple[Design, list[Warning]]:
    fit = identified
    assert isinstance(fit, SensorsFit)
    tracked = {output for part in fit.plant.internal_models for output in part.outputs}
    if (poor := first(fit.findings, "poor-excitation")) and tracked.intersection(fit.unmoved):
        raise poor.error()
    point, scale = OperatingPoint(*fit.equilibrium()), signal_sizes(fit.nominal)
    ranges = _ranges(fit, limits)
    span = scale[fit.nominal.plant.signals.inputs] = ranges[:, 1] - ranges[:, 0]
    room = np.maximum(np.minimum(point.input - ranges[:, 0], ranges[:, 1] - point.input) / span, _LEAST_ROOM)
    family = Family(observed := ObservedPlant.of(fit, scale, loads=True))
    loops = PlausibleLoops.draw(observed, _PLANTS if len(span) < 3 else _PLANTS_MANY_INPUTS, seed=0)
    search = Search(family, loops, Bounds(peak, noise, room))
    found = search.run()
    regulator, size = found.regulator, observed.size
    verdict = trial.final_verdict(observed, found.gain, regulator.feedback, partial(family.oscillation, regulator))
    model = fit.realised(family.oscillators)
    observer = observed.observer(model, found.gain, regulator.feedback[:, size:], regulator.feedforward)
    gain = np.hstack(
        [regulator.feedback[:, :size] / observed.state_unit, regulator.oscillation / family.oscillator_unit]
    )
    gain *= span[:, None]
    robustness = trial.robustness(fit, output_feedback(identified.plant, gain, point, observer), verdict)
    alarms, remarks = advice.weigh(identified, search, found, robustness)
    if limits is not None and (remark := advice.largest_step(search, found)):
        remarks.append(remark)
    design = Design(
        identified.plant,
        gain,
        (),
        point,
        offset=fit.nominal.offset,
        method="tune",
        decay=None,
        samples=0 if fit.log is None else fit.log.samples,
        robustness=robustness,
        warnings=tuple(map(str, alarms)),
        notes=(*(f.text for f in identified.findings if f.weighed(True).severity == "note"), *remarks),
        limits=limits,
        observer=observer,
        sensor_fits=identified.sensor_fits,
    )
    if not abs(design.poles[0]) < 1:
        raise SolveError("The controller fails its own check on the fitted model. Give each stage's `order`.")
    return design, list(alarms)


def _tracking(plant: Interconnection) -> Interconnection:
    """Return `plant` with an internal model, whose outputs must be sensors."""
    for model in plant.internal_models:
        if hidden := [output for output in model.outputs if output not in plant.sensors]:
            raise ModelError(f"{model.name!r} tracks {hidden[0]!r}, which is not measured. Track a sensor.")
    if plant.internal_models:
        return plant
    name = "track"
    while name in plant.graph:
        name += "_"
    parts: list[Interconnection | InternalModel] = [plant, InternalModel(name, plant.subsystems[-1].sensors)]
    return Interconnection.series(parts, sampled=plant.sampled, dt=plant.dt, name=plant.name)


def _ranges(fit: SensorsFit, limits: Array | None) -> Array:
    """Return each input's lowest and highest value: its limits where both are finite, or else those in the log."""
    ranges = np.full((len(fit.plant.inputs), 2), np.inf) if limits is None else np.array(limits)
    for row, column in enumerate(fit.equations.inputs):
        if not np.isfinite(ranges[row]).all():
            values = np.concatenate([np.zeros(0), *(batch[column].ravel() for batch in fit.equations.samples.batches)])
            if not values.any():
                raise ArgumentError(f"No log shows the range of {fit.equations.name(column)!r}. Give it finite limits.")
            ranges[row] = fit.equations.centre[column] + np.array([values.min(), values.max()])
    return ranges
