"""Designs with an observer, built from python-control's LQR and Kalman gains."""

from dataclasses import replace

import control
import numpy as np
from scipy import linalg

import cascadekit as ck
from cascadekit.design.feedback import linear_law
from cascadekit.design.parts import Observer, Robustness
from cascadekit.design.pid import pid_law
from cascadekit.identification.nominal import OperatingPoint
from cascadekit.identification.sensor_summary import SensorFit

REST = OperatingPoint(np.array([10.0, 7.5]), np.array([6.0]))
CASCADE = ck.PID("h1", 0.25, 20, b=0.5), ck.PID("h2", 0.5, 50, td=6, tf=2, b=0.8)


def design_of(law, plant, model):
    """Return the design that runs `law` on the declared `plant`, whose dynamics are those of the known `model`."""
    limits, plant = (
        np.column_stack([law.lower, law.upper]),
        plant.with_dt(law.dt, "the law").with_dt(model.dt, "the model"),
    )
    return ck.Design(
        plant,
        None,
        (),
        OperatingPoint(law.sensor0, law.input0, law.disturbance0),
        offset=bool(law.sensor0.any() or law.input0.any()),
        method="hand",
        decay=None,
        samples=0,
        robustness=Robustness("rounding", 0, 0, np.inf),
        limits=limits if np.isfinite(limits).any() else None,
        given_law=law,
        given_model=model,
        inner_limits={name: (lower, upper) for name, lower, upper in law.bounds if name in law.inner_sensors},
        input_unit=law.input_unit,
    )


def tanks(delay=3, dt=2.0, gain=1.0):
    """Return two tanks with a sensor each, behind `delay` samples of pipe and a pump lag that are not logged."""
    a = np.eye(delay + 2, k=-1)
    a[-2:, -2:] = [[0.6, 0.0], [0.25, 0.9]]
    states = [*(f"pipe{i}" for i in range(delay)), "flow", "h1"]
    upper = ck.Subsystem.from_matrices("upper", a, 0.4 * gain * np.eye(delay + 2, 1), states=states, outputs=["h1"])
    lower = ck.Subsystem.from_matrices("lower", [[0.93]], [[0.1]], states=["h2"], outputs=["h2"])
    return ck.Interconnection([upper, lower], [("pump", upper), (["h1"], lower)], ["pump"], dt=dt)


def lqg(model, tracked=(), frequencies=(0.0,), loads=True, point=None, effort=1.0, trust=0.03):
    """Return a design for a known `model`. With `loads`, their estimates stand in for the integrators."""
    stages = [ck.Subsystem(part.name, outputs=part.sensors) for part in model.subsystems]
    chain = ck.Interconnection.series(stages, model.inputs, dt=model.dt)
    plant, realised = chain, model
    running = [frequency for frequency in frequencies if frequency or not loads]
    if tracked:
        plant = ck.Interconnection.series([chain, ck.InternalModel("track", tracked, frequencies)])
    if tracked and running:
        realised = ck.Interconnection.series([model, ck.InternalModel("track", tracked, running)])

    (a, b), (whole_a, whole_b) = model.matrices(), realised.matrices()
    (n, m), c = b.shape, np.eye(len(a))[[model.states.index(name) for name in model.sensors]]
    weight = linalg.block_diag(c.T @ c, 1e-3 * np.eye(len(whole_a) - n))
    gain = -control.dlqr(whole_a, whole_b, weight, effort * np.eye(m))[0]

    entry = b[:, : m if loads else 0]
    count = entry.shape[1]
    az, cz = np.block([[a, entry], [np.zeros((count, n)), np.eye(count)]]), np.pad(c, [(0, 0), (0, count)])
    process, noise = trust**2 * linalg.block_diag(b @ b.T, 0.1 * np.eye(count)), 0.05**2 * np.eye(len(c))
    covariance = control.dare(az.T, cz.T, process, noise)[0]
    correction = covariance @ cz.T @ np.linalg.inv(cz @ covariance @ cz.T + noise)

    rows = c[[model.sensors.index(name) for name in tracked]]
    steady = np.linalg.pinv(np.block([[a - np.eye(n), b], [rows, np.zeros((len(rows), m))]]))[:, n:]
    feedforward = steady[n:] - gain[:, :n] @ steady[:n]
    observer = Observer(realised, entry, correction, -np.eye(m, count), feedforward, np.full(len(c), 0.05))
    point = point or OperatingPoint(np.zeros(len(c)), np.zeros(m))
    robustness = Robustness("noise", 200, 0, 0.95, 1.7)
    return ck.Design(plant, gain, (), point, True, "LQG", None, 900, robustness, observer=observer)


def by_hand():
    """Return a design for `tanks` with no gain or observer: a PI controller behind a filter on the error of h2."""
    stages = [ck.Subsystem("upper", outputs=["h1"]), ck.Subsystem("lower", outputs=["h2"])]
    plant = ck.Interconnection.series([*stages, ck.InternalModel("track", ["h2"])], ["pump"])
    law = linear_law(plant, [[0.5, 0], [1, 1]], [[0, -0.5, 0.5], [0, 0, 0]], [[0.2, 0.01]], np.zeros((1, 3)))
    return design_of(replace(law, sensor0=REST.state, input0=REST.input), plant, tanks())


def rainy(delay=3):
    """Return `tanks` with measured rain, which falls into the lower one."""
    upper = tanks(delay).subsystems[0]
    lower = ck.Subsystem.from_matrices("lower", [[0.93]], [[0.1, 0.05]], states=["h2"], outputs=["h2"])
    connections = [("pump", upper), (["h1", "rain"], lower)]
    return ck.Interconnection([upper, lower], connections, ["pump"], disturbances=["rain"], dt=2.0)


def fed(**options):
    """Return an observer design for `rainy` whose input cancels the rain at rest."""
    design, model = lqg(tanks(), ["h2"], **options), rainy()
    plant = ck.Interconnection.series(design.plant.subsystems, ["pump"], disturbances=["rain"], dt=2.0)
    a, b = model.matrices()
    held = np.linalg.solve(np.c_[(np.eye(6) - a)[:, :5], -b[:, 0]], b[:, 1])
    gain = held[5:, None] - design.gain[:, :5] @ held[:5, None]
    observer = replace(design.observer, model=model, disturbance_gain=gain, disturbance_entry=None)
    return replace(design, plant=plant, observer=observer, operating_point=replace(REST, disturbance=np.array([2.0])))


def nested(*feedforwards):
    """Return the PID loops `CASCADE` on `tanks`, or with `feedforwards` on `rainy`."""
    model, point = (rainy(), replace(REST, disturbance=np.array([2.0]))) if feedforwards else (tanks(), REST)
    parts = [*by_hand().plant.subsystems]
    plant = ck.Interconnection.series(parts, ["pump"], disturbances=model.disturbances, dt=2.0)
    return design_of(pid_law(plant, CASCADE, point, feedforwards), plant, model)


def fits(delay=3):
    return (
        SensorFit("upper", "h1", 2, delay, np.array([2.5]), 0.05, 20, 0.93),
        SensorFit("lower", "h2", 1, 0, np.array([-np.inf]), 0.04, 20, None),
    )


def run(step, model, references, point=REST, load=0.0, start=None):
    """Return the sensors and the inputs, one row for each sample, with u = step(sensors, reference) on `model`."""
    (a, b), places = model.matrices(), [model.states.index(name) for name in model.sensors]
    x, sensors, inputs = np.zeros(len(a)) if start is None else start, [], []
    for reference in references:
        sensors.append(point.state + x[places])
        inputs.append(step(sensors[-1], reference))
        x = a @ x + b @ (inputs[-1] - point.input + load)
    return np.array(sensors), np.array(inputs)
