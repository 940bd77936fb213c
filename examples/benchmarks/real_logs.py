"""`tune` on measured logs, tried on models that cascadekit had no part in."""

import argparse
import warnings
from pathlib import Path

import control
import numpy as np
import process
from harness import header, row
from scipy import optimize, signal

import cascadekit as ck

# The file, its inputs, the sensors of each stage, and the sample time.
LOGS = {
    "two tanks": ("uppsala_Tank2.mat", ["u"], [["y[1]"], ["y[0]"]], 4.0),
    "tanks, one sensor": ("cascaded_tanks.csv", ["uEst"], [["yEst"]], 4.0),
    "heater, sine": ("tclab_sine.csv", ["Q1"], [["T1"], ["T2"]], 1.0),
    "two heaters": ("tclab_two_heaters.txt", ["Heater 1", "Heater 2"], [["Temperature 1", "Temperature 2"]], 3.0),
    "motor": ("bldc_dspace.mat", ["cigan.Y[2].Data"], [["cigan.Y[1].Data"], ["cigan.Y[0].Data"]], 7.2e-4),
    "EMPS": ("emps.mat", ["vir"], [["qm"]], 1e-3),
    "quadruple tank": ("quadruple_tank.mat", ["u1_d", "u2_d"], [["y3_d", "y4_d"], ["y1_d", "y2_d"]], 0.01),
    "quarter drone": ("quarter_drone.csv", ["Controle_u"], [["Saida_y"]], 0.01),
}
# The file, its input and sensor, and how it is read. Each is tried on a fit of its record with the largest step, as far
# as two lags can follow that: the kiln's walls take over later.
FOLLOWED = 500
STEP_TESTS = {
    "rod": ("hotrod.txt", ["CO"], "PV", {"time": "time"}),
    "kiln": ("kiln.csv", ["heat"], "temperature", {"time": "time", "constants": {"heat": 100}, "before": 0}),
    "robot drive": ("frc_sysid.json", [1], 3, {"time": 0}),
}


def read(folder, name):
    """Return the plant and the log."""
    file, inputs, stages, dt = LOGS[name]
    outputs = {",".join(sensors): sensors for sensors in stages}
    parts = [ck.Subsystem(stage, outputs=sensors) for stage, sensors in outputs.items()]
    data = ck.DataSet.from_file(Path(folder) / file, inputs, outputs=outputs, dt=dt)
    return ck.Interconnection.series(parts, inputs, sampled=True), data


def signals(data):
    (record,) = data.records
    return record.inputs, np.vstack(list(record.states.values()))[:, :-1]


def simulated_fit(inputs, sensor):
    """Return the two poles, the dead time and the gains whose simulation from the inputs is nearest the sensor."""
    count = len(sensor)
    centred = inputs - inputs.mean(axis=1, keepdims=True)

    def fit(knobs, delay):
        rate, damping = np.exp(np.clip(knobs, [-np.log(100 * count), -3], [0.5, 6]))
        denominator = np.poly(np.exp(np.roots([1, 2 * damping * rate, rate**2]))).real
        late = np.pad(centred, [(0, 0), (delay + 1, 0)], mode="edge")[:, :count]
        driving = np.vstack([late, np.ones(count), np.eye(2, count)])
        columns = np.vstack([signal.lfilter([1], denominator, driving), np.ones(count)])
        size = np.linalg.norm(columns, axis=1)
        weights = np.linalg.lstsq(columns.T / size, sensor)[0] / size
        return np.linalg.norm(sensor - weights @ columns), denominator, delay, weights[: len(inputs)]

    def best(delay):
        starts = [(np.log(cycles / count), np.log(damping)) for cycles in (3, 15, 80) for damping in (0.3, 1.5, 10)]
        start = min(starts, key=lambda knobs: fit(knobs, delay)[0])
        found = optimize.minimize(lambda knobs: np.log(fit(knobs, delay)[0]), start, method="Nelder-Mead", tol=0.01)
        return fit(found.x, delay)

    return min(map(best, (0, 1, 2, 4, 8)), key=lambda found: found[0])[1:]


def simulation_model(data):
    """Return the output-error model: for each sensor, two poles and a dead time from all the inputs."""
    inputs, sensors = signals(data)
    rows = []
    for sensor in sensors:
        denominator, delay, gains = simulated_fit(inputs, sensor)
        a = np.eye(2 + delay, k=1)
        a[:2, 0] = -denominator[1:]
        b = np.zeros((2 + delay, len(gains)))
        b[delay] = gains
        rows.append(control.ss(a, b, np.eye(1, 2 + delay), 0, data.dt))
    whole = control.append(*rows)
    return control.ss(whole.A, whole.B @ np.vstack([np.eye(len(inputs))] * len(rows)), whole.C, 0, data.dt)


def one_step_model(data, order=2):
    """Return the ARX model of all sensors together."""
    inputs, sensors = signals(data)
    both, width = np.vstack([sensors, inputs]), len(sensors)
    past = [both[:, order - lag : both.shape[1] - lag] for lag in range(1, order + 1)]
    fitted = np.linalg.lstsq(np.vstack([*past, np.ones(past[0].shape[1])]).T, sensors[:, order:].T)[0][:-1]
    blocks = np.vstack([block.T for block in np.split(fitted, order)])
    a = np.eye(order * width, k=width)
    a[:, :width] = blocks[:, :width]
    return control.ss(a, blocks[:, width:], np.eye(width, order * width), 0, data.dt)


def four_tanks(data):
    """Return the mass balances of the quadruple tank, fitted by simulation. Each upper tank drains into a lower one."""
    (inputs, sensors), a, b = signals(data), np.zeros((4, 4)), np.zeros((4, 2))
    count, levels = inputs.shape[1], []

    def balance(tank, pole, sources):
        driving = np.vstack([*(source - source.mean() for source in sources), np.ones(count), np.eye(1, count)])
        columns = signal.lfilter([0, 1], [1, -pole], driving)
        columns[:, 0] = columns[:, 1]
        gains = optimize.lsq_linear(columns.T, sensors[tank], ([0] * len(sources) + [-np.inf] * 2, np.inf), "bvls").x
        return np.linalg.norm(sensors[tank] - gains @ columns), pole, gains, gains @ columns

    for tank, pump in enumerate([1, 0, 0, 1]):
        sources = [inputs[pump], *levels[tank - 2 : tank - 1]] if tank > 1 else [inputs[pump]]
        poles = np.exp(-data.dt / np.geomspace(2, 40, 40))
        _, a[tank, tank], gains, level = min((balance(tank, pole, sources) for pole in poles), key=lambda fit: fit[0])
        b[tank, pump] = gains[0]
        if tank > 1:
            a[tank, tank - 2] = gains[1]
        levels.append(level)
    return control.ss(a, b, np.eye(4), 0, data.dt)


def physical_model(name, data):
    if name == "EMPS":  # The force for each volt, the mass and the viscous friction, as published with the log.
        return control.tf(35.15, [95.11, 203.5, 0])
    return four_tanks(data) if name == "quadruple tank" else None


def outcome(design, model):
    # python-control's default labels are y[0], y[1], ..., which one of these logs uses in the other order.
    checked = ck.verify(design, control.ss(model, outputs=design.model.output_labels))
    return f"{checked.sensitivity_peak:.2f}" if checked.stable else f"unstable ({checked.radius:.4f})"


def by_halves(folder, name):
    """Tune on each half of a log, and try the controller on models of the other."""
    plant, data = read(folder, name)
    halves = data[: data.samples // 2], data[data.samples // 2 :]
    for label, own, other in ("first", *halves), ("second", *halves[::-1]):
        try:
            design = ck.tune(plant, own)
        except ck.CascadeError as refusal:
            row(name, label, "-", "-", "-", f"refused: {refusal}")
            continue
        models = simulation_model(other), one_step_model(other), physical_model(name, other)
        row(name, label, *("-" if model is None else outcome(design, model) for model in models), warned(design))


def step_test(folder, name):
    """Tune on a whole step test, and try each controller on a plain fit of two lags and a dead time."""
    file, inputs, sensor, options = STEP_TESTS[name]
    data = ck.DataSet.from_file(Path(folder) / file, inputs, outputs={"process": [sensor]}, **options)
    plant = ck.Interconnection.series([ck.Subsystem("process", outputs=["y"])], inputs=["u"])
    record = max(data.records, key=lambda record: np.abs(np.diff(record.inputs, prepend=0)).max())
    u, y = record.inputs[0, :FOLLOWED], record.states["process"][0, :FOLLOWED]
    lags = process.rival(np.r_[options.get("before", u[0]), u], np.r_[y[0], y], data.dt, integrates=False)
    fit = ck.identify(plant, data)
    for controller in "lqg", "pid":
        design = ck.tune(plant, fit, controller=controller)
        law = design.controller
        row(name, controller, f"{process.judge(lags, law.A, law.B, law.C, law.D)[0]:.2f}", "-", "-", warned(design))


def warned(design):
    return ", ".join(finding.code for finding in design.findings if finding.severity != "note")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="where the logs are; docs/real-logs.md names their sources")
    parser.add_argument("names", nargs="*", help="by default all")
    options = parser.parse_args()
    if options.folder is None:
        parser.print_help()
        return
    warnings.simplefilter("ignore", ck.CascadeWarning)
    header("log", "case", "peak on the simulation model", "on the one-step model", "on the physical one", "warnings")
    for name in options.names or LOGS | STEP_TESTS:
        (by_halves if name in LOGS else step_test)(options.folder, name)


if __name__ == "__main__":
    main()
