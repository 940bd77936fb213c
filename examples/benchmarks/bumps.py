"""`tune` on bump tests and set-point changes, beside a plain fit of two lags. All figures are on the true plant."""

import argparse
import collections
import time
import warnings

import numpy as np
import process
from harness import header, row
from process import bump, sensed, under_pi
from rigs import RIGS
from tuning import declared
from yardsticks import PIDs

import cascadekit as ck

PEAK = 1.4
PLANT = ck.Interconnection.series([ck.Subsystem("process", outputs=["y"])], inputs=["u"])


def moves(p, rng, *levels, hold=3):
    """Steps through these levels. An integrator gets a pulse for each."""
    u = np.r_[np.zeros(max(p.pace // 3, 5)), np.repeat(levels, hold * p.pace)]
    u = u - np.r_[np.zeros(p.pace), u[: -p.pace]] * p.integrates
    return u, sensed(p.run(u), rng)


def coarse(p, rng):
    u, y = bump(p, rng)
    step = np.ptp(y) / 25
    return u, np.round(y / step) * step


def each_way(p, rng):
    return [(sign * u, 20 + sign * (y - 20)) for sign in (1, -1) for u, y in [bump(p, rng, before=2, after=4)]]


def loaded(p, rng):
    """Set-point changes while a load wanders."""
    reference = np.repeat([0.0] + [1] * 6 + [0] * 6, p.pace)
    wander = np.convolve(rng.standard_normal(len(reference)), np.exp(-np.arange(3 * p.pace) / p.pace))[: len(reference)]
    return under_pi(p, rng, reference, 0.03 * wander / wander.std() / abs(p.run(np.ones(p.pace))[-1]))


def ramped(p, rng):
    """A step that the actuator takes a while to make."""
    u = bump(p, rng)[0]
    u = np.convolve(u, np.ones(width := max(p.pace // 4, 2)) / width)[: len(u)]
    return u, sensed(p.run(u), rng)


def unsettled(p, rng):
    """A step while the plant still moves from an earlier one."""
    u = np.r_[np.full(round(1.5 * p.pace), -1.0), bump(p, rng)[0]]
    return u[(start := round(1.5 * p.pace) + 2) :], sensed(p.run(u), rng)[start:]


def noisy(p, rng):
    u = bump(p, rng)[0]
    return u, sensed(p.run(u), rng, 0.04)


MORE_LOGS = {"coarse sensor": coarse, "a record each way": each_way, "set-points and a load": loaded}
HELD_BACK_LOGS = {
    "doublet": lambda p, rng: moves(p, rng, 1, -1, 0, hold=1),
    "staircase": lambda p, rng: moves(p, rng, 1, 2, 3),
    "ramped step": ramped,
    "unsettled start": unsettled,
    "noisy bump": noisy,
}


def ours(p, records):
    """Return the controller's matrices and whether it was warned of."""
    data = ck.DataSet.combine([ck.DataSet(u, outputs={"process": y}, dt=p.dt) for u, y in records])
    design = ck.tune(PLANT, data, peak=PEAK)
    law = design.controller
    return (law.A, law.B, law.C, law.D), bool(design.warnings)


def theirs(p, records):
    model = process.rival(*records[0], p.dt, p.integrates)
    return PIDs([process.best_pid(model, PEAK)], p.dt).matrices(), False


def attempt(method, p, log):
    """Return the true peak, the summed error after a load, whether there was a warning, and the time taken."""
    start = time.process_time()
    try:
        matrices, warned = method(p, log if isinstance(log, list) else [log])
    except ck.CascadeError:
        return np.inf, np.inf, True, time.process_time() - start
    seconds = time.process_time() - start
    return *process.judge(p, *matrices), warned, seconds


def single_loops(plants, logs, seed):
    best = np.array([process.judge(p, *PIDs([process.best_pid(p, PEAK)], p.dt).matrices())[1] for p in plants])
    header("log", "method", "usable", "load ratio", "peak above 2.1 with no warning", "warned or refused", "time")
    found = collections.defaultdict(list)
    for name, record in logs.items():
        for label, method in ("`tune`", ours), ("rival", theirs):
            results = [attempt(method, p, record(p, np.random.default_rng([seed, i]))) for i, p in enumerate(plants)]
            found[label].append(np.array(results) / np.c_[best**0, best, best**0, best**0])
            _row(name, label, found[label][-1])
    for label, results in found.items():
        _row("all", label, np.vstack(results))


def _row(name, label, results):
    peaks, ratios, warned, seconds = results.T
    usable = peaks <= 1.25 * PEAK
    ratio, silent = np.exp(np.log(ratios[usable]).mean()), int(((peaks > 2.1) & (warned == 0)).sum())
    row(
        name,
        label,
        f"{usable.sum()}/{len(peaks)}",
        f"{ratio:.2f}",
        silent,
        int(warned.sum()),
        f"{seconds.mean():.1f} s",
    )


def rig_bump(rig, seed):
    """Return one step in a rig's input, under the same wandering load as its usual log."""
    rng, state, load, sensors = np.random.default_rng([3, seed]), rig.start, 0.0, []
    inputs = rig.u0[0] + rig.amplitude * (np.arange(rig.horizon) >= rig.horizon // 12)
    for u in inputs:
        sensors.append(rig.read(state, rng))
        load = 0.99 * load + 0.14 * 0.05 * rig.amplitude * rng.standard_normal()
        state = rig.step(state, np.array([u + load]))
    return inputs[None], np.transpose(sensors)


def cascades(names, seeds):
    header("rig, from one bump", "usable", "unstable with no warning", "warned or refused")
    for name in names:
        counts = np.zeros(3, int)
        for seed in seeds:
            rig = RIGS[name](seed)
            try:
                design = ck.tune(*declared(rig, *rig_bump(rig, seed)), limits=rig.limits, peak=rig.peak)
            except ck.CascadeError:
                counts[2] += 1
                continue
            law, count = design.controller, len(rig.sensors)
            radius, peak, _ = rig.margins(law.A, law.B[:, :count], law.C, law.D[:, :count])
            usable = peak <= 1.25 * rig.peak and rig.run(design.stepper().step, seed)[1] < 0.05
            counts += usable, radius >= 1 and not design.warnings, bool(design.warnings)
        row(name, f"{counts[0]}/{len(seeds)}", *counts[1:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case, to see that it runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=("batch", "held-back", "rigs"), help="one of the three tables")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ck.CascadeWarning)
    if options.quick:
        return single_loops(process.BATCH[1:2], {"bump": bump}, options.seed)
    if options.only in (None, "batch"):
        single_loops(process.BATCH, process.LOGS, options.seed)
    if options.only in (None, "held-back"):
        single_loops(process.HELD_BACK, MORE_LOGS | HELD_BACK_LOGS, options.seed)
    if options.only in (None, "rigs"):
        cascades(("tanks", "tanks_one_sensor", "jacket", "dead_time"), range(options.seed, options.seed + 5))


if __name__ == "__main__":
    main()
