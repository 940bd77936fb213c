"""What does feedforward from a measured disturbance earn on the true plant?

The *ratio* is the summed |error| after a step in the disturbance, over that of the same feedback alone. The *peak* is
the true sensitivity peak, for a bound of 2. The house needs the real logs, and is left out without them.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
from harness import header, row
from process import ANGLES, Process, disturbed, levels, sensed, two_pole
from scipy import optimize, signal

import cascadekit as ck

HOUSE = Path(__file__).parents[3] / "shared" / "data" / "armadillo.csv"
# The input's path, and the disturbance's.
SLOWER = [
    (Process((10, 2), 2), Process((20, 5), 6, -0.7)),
    (Process((5, 5), 1, 2), Process((30,), 10)),
    (Process((3, 1, 1)), Process((8, 8, 2), 1)),
    (Process((20,), 5, 10), Process((20,), 8)),
    (Process((1,), 1), Process((3,), 2, 2)),
    (Process((4, 4), 1, -3), Process((6, 6), 3)),
    (Process((1, 1, 1, 1)), Process((5, 2), 4, 0.5)),
    (Process((30, 3), 2), Process((40, 10), 3, -1)),
    (Process(two_pole(2, 0.4), 1), Process((6, 3), 2)),
    (Process((2,), 1, 0.1, integrates=True), Process((4,), 3, -0.1, integrates=True)),
]
QUICKER = [
    (Process((10,), 3), Process((3,))),
    (Process((20,), 5, 10), Process((20,))),
    (Process((5, 5), 2), Process((5,), 1, -1)),
    (Process((1, 1, 1), zero=0.5), Process((1, 1))),
    (Process((8, 2), 4, -2), Process((0.1,))),
]
CHAINS = [((2, 8, 20), (6, 3)), ((1, 5, 12), (0, 0)), ((3, 15, 15), (10, 1))]


def system(process):
    b, a = process.polynomials
    size = max(len(a), len(b))
    return control.ss(control.tf(np.pad(b, (0, size - len(b))), np.pad(a, (0, size - len(a))), process.dt))


def judged(design, true, steps):
    """Return the ratio and the peak on `true`, which goes from the input and the disturbance to the sensors."""
    law, count = design.controller, true.noutputs
    feedback, (b, bd) = law[:, :count], np.hsplit(true.B, 2)
    loop = np.block([[true.A + b @ feedback.D @ true.C, b @ law.C], [feedback.B @ true.C, law.A]])
    # Two paths that integrate leave a hidden mode at 1.
    if np.abs(np.linalg.eigvals(loop)).max() > 1 + 1e-9:
        return np.inf, np.inf
    entry = np.block([[bd + b @ law.D[:, -1:], bd], [law.B[:, -1:], 0 * law.B[:, -1:]]])
    state, total = 0 * entry, 0.0
    for _ in range(steps):
        state = loop @ state + entry
        total += np.abs(true.C[-1] @ state[: true.nstates])
    points = np.exp(1j * ANGLES)
    gain = (feedback(points, squeeze=False)[0] * true(points, squeeze=False)[:, 0]).sum(axis=0)
    return total[0] / total[1], np.abs(1 / (1 - gain)).max()


def tuned(plant, data, true, steps):
    """Return the ratio and the peak of each kind of controller, and where the PIDs' feedforward goes."""
    cells, fit = [], ck.identify(plant, data)
    for controller in "lqg", "pid":
        design = ck.tune(plant, fit, controller=controller)
        ratio, peak = judged(design, true, steps)
        cells += [f"{ratio:.3f}", f"{peak:.2f}" + " (warned)" * bool(design.warnings)]
    return [*cells, ", ".join(path.target for path in design.feedforwards) or "-"]


def single(p, path, follows, seed):
    path = replace(path, sample=p.dt)
    u, d, y = disturbed(p, path, np.random.default_rng(seed), follows)
    plant = ck.Interconnection.series([ck.Subsystem("loop", outputs=["y"])], ["u"], disturbances=["d"])
    true = np.ones((1, 2)) * control.append(system(p), system(path))
    return tuned(plant, ck.DataSet(u, outputs={"loop": y}, disturbances=d, dt=p.dt), true, 60 * max(p.pace, path.pace))


def middle(lags, path, seed):
    """Three lags in series, each with a sensor. The disturbance enters the second through a lag and a dead time."""
    rng, late = np.random.default_rng(seed), control.tf(1, [1] + [0] * path[1], 1)
    first, second, third = (control.ss(control.tf(1, [lag, 1])) for lag in lags)
    entry = control.ss(control.tf(-0.8, [path[0], 1]))
    paths = [[first, 0 * first], [second * first, second * entry], [third * second * first, third * second * entry]]
    true = control.ss(control.combine_tf([[control.tf(path) for path in line] for line in paths])).minreal().sample(1)
    true = true * control.append(control.ss(control.tf(1, [1, 0], 1)), control.ss(late))
    u, d = levels(rng, 1500, 8), levels(rng, 1500, 20)
    readings = [sensed(y, rng, 0.004) for y in control.forced_response(true, U=[u, d]).outputs]
    stages = [ck.Subsystem(name, outputs=[name]) for name in ("y1", "y2", "y3")]
    plant = ck.Interconnection.series(stages, ["u"], disturbances=["d"], sampled=True)
    data = ck.DataSet(u, outputs=dict(zip(plant.sensors, readings, strict=True)), disturbances=d, dt=1.0)
    return tuned(plant, data, true, 3000)


def steady_gains(data, order):
    """Return those of an ARX model of this order, by plain least squares."""
    drives, y = np.vstack([data.inputs, data.disturbances]), data.records[0].states["house"][0]
    past = [row[order - lag : len(y) - lag] for row in (y, *drives) for lag in range(1, order + 1)]
    found = np.linalg.lstsq(np.column_stack([*past, np.ones(len(y) - order)]), y[order:])[0]
    own, *sums = found[:-1].reshape(-1, order).sum(axis=1)
    return np.array(sums) / (1 - own)


def two_capacities(data):
    """Return those of the usual model of walls and air, which gives the outdoor air a gain of 1 by its very form."""
    drives, y = np.vstack([data.inputs, data.disturbances]), data.records[0].states["house"][0, :-1]

    def simulated(v):
        loss, inner, wall, air = np.exp(v[:4])
        a = np.array([[-(loss + inner) / wall, inner / wall], [inner / air, -inner / air]])
        b = np.array([[0, loss / wall, v[4] / wall], [1 / air, 0, v[5] / air]])
        sampled = signal.cont2discrete((a, b, np.array([[0, 1.0]]), np.zeros((1, 3))), 1.0)
        return signal.dlsim(sampled, drives.T, x0=[v[6], y[0]])[1][:, 0], -np.linalg.solve(a, b)[1]

    start = [*np.log([60, 500, 8000, 1000]), 0, 0, y[0]]
    return simulated(optimize.least_squares(lambda v: simulated(v)[0] - y, start, x_scale="jac").x)[1]


def house():
    names = {"inputs": ["P_hea"], "disturbances": ["T_ext", "I_sol"]}
    data = ck.DataSet.from_file(HOUSE, outputs={"house": ["T_int"]}, time="Time", **names)
    plant = ck.Interconnection.series([ck.Subsystem("house", outputs=["T_int"])], **names)
    fit = ck.identify(plant, data)
    header("steady gain to T_int", *plant.inputs, *plant.disturbances)
    row("identify", *(f"{gain:.3g}" for gain in fit.system.dcgain().ravel()))
    for order in 2, 4:
        row(f"ARX of order {order}", *(f"{gain:.3g}" for gain in steady_gains(data, order)))
    row("two capacities", *(f"{gain:.3g}" for gain in two_capacities(data)))
    design = ck.tune(plant, fit)
    print("\nThe controller commands", *design.controller.output_labels)
    print(*design.warnings, *design.notes, sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case, to see that it runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["slower", "followed", "quicker", "middle", "house"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", ck.CascadeWarning)
    cases = {
        "slower": [(single, *pair, 0.0) for pair in SLOWER],
        "followed": [(single, p, path, -0.7 * path.gain / p.gain) for p, path in SLOWER],
        "quicker": [(single, *pair, 0.0) for pair in QUICKER],
        "middle": [(middle, *chain) for chain in CHAINS],
    }
    if args.only != "house":
        header("path", "case", "ratio", "peak", "PID ratio", "PID peak", "added to")
    for kind, listed in ({"slower": cases["slower"][3:4]} if args.quick else cases).items():
        for index, (run, *case) in enumerate(listed if args.only in (None, kind) else ()):
            try:
                row(kind, index, *run(*case, args.seed + index))
            except ck.CascadeError as refusal:
                row(kind, index, f"refused: {refusal.code}", *"----")
    if HOUSE.exists() and not args.quick and args.only in (None, "house"):
        house()


if __name__ == "__main__":
    main()
