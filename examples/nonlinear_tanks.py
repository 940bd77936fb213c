"""Hold a new level in two nonlinear tanks, with a controller designed from one noisy log.

A pump fills the upper tank, which drains into the lower one. Each outflow goes as the square root of the level.
The pump saturates and the sensors are noisy. The design sees only the log, never these equations.
"""

import argparse
from pathlib import Path

import control
import numpy as np
from matplotlib.figure import Figure

import cascadekit as ck

DT = 4.0  # s
PUMP_RANGE = (0.0, 5.0)  # V
INFLOW = 0.06  # cm/s for each volt
OUTFLOW = np.array([0.060, 0.055])  # cm/s at a level of 1 cm
NOISE = 0.03  # cm, the standard deviation of each sensor
USUAL_PUMP = 3.0  # V
USUAL_LEVELS = (INFLOW * USUAL_PUMP / OUTFLOW) ** 2  # 9.0 and 10.7 cm
SET_POINT = 22.0  # cm, far above any level in the log
STEPS, SETTLED = 600, 150  # The final error is the mean over the last SETTLED samples.


def next_levels(time, levels, signals, params):
    """Advance the levels by one sample, in small Euler steps."""
    pump = np.clip(signals[0], *PUMP_RANGE)
    for _ in range(4):
        drained = OUTFLOW * np.sqrt(levels)
        levels = np.maximum(levels + DT / 4 * (np.array([INFLOW * pump, drained[0]]) - drained), 0)
    return levels


def rig():
    """Return the true plant, whose inputs are the pump and the noise on each sensor."""
    tanks = control.nlsys(next_levels, None, inputs="pump", states=2, outputs=["level1", "level2"], dt=DT)
    names = {"inputs": ["level1", "level2", "noise1", "noise2"], "outputs": ["h1", "h2"]}
    return [tanks, control.ss([], [], [], np.hstack([np.eye(2), np.eye(2)]), dt=DT, **names)]


def simulate(systems, inputs, outputs, signals, rng):
    """Join `systems` by their signals' names, and run them from the usual levels with noisy sensors."""
    whole = control.interconnect(systems, inputs=[*inputs, "noise1", "noise2"], outputs=outputs)
    steps = signals.shape[1]
    start = np.pad(USUAL_LEVELS, (0, whole.nstates - 2))
    noise = rng.normal(0, NOISE, (2, steps))
    return control.input_output_response(whole, DT * np.arange(steps), np.vstack([signals, noise]), start)


def design_from_log(rng):
    """Record a log around the usual levels, and return the design that it gives, without limits."""
    stages = [ck.Subsystem("upper", ["h1"]), ck.Subsystem("lower", ["h2"]), ck.InternalModel("track", ["h2"])]
    plant = ck.Interconnection.series(stages, inputs=["pump"], sampled=True)
    pump = ck.excitation(plant, 600, (USUAL_PUMP - 1, USUAL_PUMP + 1), hold=10, seed=int(rng.integers(2**32)))
    log = simulate(rig(), ["pump"], ["h1", "h2"], pump, rng)
    data = ck.DataSet.from_response(log, {"upper": ["h1"], "lower": ["h2"]}, inputs=["pump"], offset=True)
    return ck.Forwarding(decay=0.95).synthesise(plant, data)


def hold_set_point(design, rng):
    """Return the time, the true lower level and the voltage that the pump gets, after a step to the set-point."""
    reference = np.full((1, STEPS), SET_POINT)
    run = simulate([*rig(), design.absolute_controller], ["h2_ref"], ["level2", "pump"], reference, rng)
    level, pump = np.asarray(run.outputs)
    return run.time, level, np.clip(pump, *PUMP_RANGE)


def compare(seed):
    """Return a design, and its runs with and without knowing the pump's limits, under the same noise."""
    design = design_from_log(np.random.default_rng([seed, 0]))
    limited = design.with_limits(PUMP_RANGE)
    variants = {"with anti-windup": limited, "without anti-windup": design}
    return limited, {label: hold_set_point(one, np.random.default_rng([seed, 1])) for label, one in variants.items()}


def draw(runs, path):
    """Save a picture of the level and the pump in each run."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    top.axhline(SET_POINT, color="grey", linestyle="--", linewidth=1, label="set-point")
    for label, (time, level, pump) in runs.items():
        top.plot(time, level, label=label)
        bottom.step(time, pump, where="post", linewidth=0.8)
    top.set(ylabel="lower level (cm)")
    top.legend(loc="lower right")
    bottom.set(xlabel="time (s)", ylabel="pump (V)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, metavar="DIR", help="save nonlinear_tanks.png in this folder")
    parser.add_argument("--seed", type=int, default=0, help="for the excitation and the noise")
    arguments = parser.parse_args()
    design, runs = compare(arguments.seed)
    print(design, f"\n\nSet-point {SET_POINT:g} cm, sensor noise {NOISE:g} cm")
    for label, (_, level, _) in runs.items():
        error, overshoot = level[-SETTLED:].mean() - SET_POINT, level.max() - SET_POINT
        print(f"  {label}: final error {error:+.4f} cm, overshoot {overshoot:.2f} cm")
    if arguments.out:
        draw(runs, arguments.out / "nonlinear_tanks.png")


if __name__ == "__main__":
    main()
