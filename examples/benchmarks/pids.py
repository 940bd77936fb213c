"""PID loops from logs, beside SIMC, AMIGO and the best PIDs. The printed gains are judged on the true plant."""

import argparse
import collections
import contextlib
import re
import time
import warnings

import numpy as np
import process
import simple_pid
import yardsticks
from harness import header, row
from rigs import HELD_BACK, RIGS
from tuning import declared
from yardsticks import PIDs

import cascadekit as ck
from cascadekit.synthesis.tuning.bounds import Bounds

PEAK, NOISE_GAIN = 1.4, 10.0
PLANT = ck.Interconnection.series([ck.Subsystem("process", outputs=["y"])], inputs=["u"])
# The (kp, ti, td, tf, b) that a long search found for each rig's own task at seed 0, on the true linear model.
BEST = {
    "tanks": [(0.4831, 34420.0, 5.913, 0.2956, 1.0), (2.22, 22.49, 2.635, 6.004, 0.8038)],
    "tanks_one_sensor": [(0.6223, 34.21, 9.227, 0.4614, 0.6232)],
    "servo": [(4.265, 0.1059, 0.03185, 0.001593, 0.5096)],
    "ball_and_beam": [(5.62, 0.0629, 0.09764, 0.03453, 1.0), (10.86, 4633.0, 0.5676, 0.1984, 1.0)],
    "jacket": [
        (0.2535, 0.9364, 2.215, 0.8898, 1.0),
        (0.6055, 123.9, 20.63, 9.46, 1.0),
        (4.797, 361.0, 23.5, 7.912, 1.0),
    ],
    "dead_time": [(0.596, 19.49, 5.637, 0.2819, 0.8104)],
    "multirotor": [
        (0.1567, 0.4989, 0.06747, 0.003373, 1.0),
        (6.839, 5.347, 0.0665, 0.01793, 1.0),
        (0.304, 523.6, 0.7165, 0.03785, 1.0),
    ],
}


def printed(design):
    """Return each loop's sensor and its (kp, ti, td, tf, b), as a reader of the summary finds them."""
    blocks = re.findall(r"^  PI?D? on (\S+), which sets(.*?)bias", str(design), re.MULTILINE | re.DOTALL)
    absent = {"kp": 0, "ti": "inf", "td": 0, "tf": 0, "b": 1}
    return {
        sensor: tuple(float([*re.findall(rf"\b{name} = ([-+.\de]+)", text), absent[name]][0]) for name in absent)
        for sensor, text in blocks
    }


def simc(path, dt):
    """Skogestad's rule (Journal of Process Control, 2003) with τc = θ, turned from the series form to the standard.

    It aims at a peak of about 1.6, and has a derivative only where the second lag exceeds the dead time.
    """
    second = path.second_order
    model = second if [*second.lags, 0, 0][1 - path.integrators] > second.dead_time else path.first_order
    lags, delay = [*model.lags, 0, 0], model.dead_time + dt / 2
    if path.integrators:
        td, delay = (lags[0], delay) if model is second else (0, delay + lags[0])
        kp, ti = 1 / (2 * model.gain * delay), 8 * delay
    else:
        kp, ti, td = lags[0] / (2 * model.gain * delay), min(lags[0], 8 * delay), lags[1]
    return kp * (1 + td / ti), ti + td, (rate := ti * td / (ti + td)), rate / 100, 1


def amigo(path, dt):
    """Åström and Hägglund's rule (Journal of Process Control, 2004)."""
    model = path.first_order
    lag, delay = sum(model.lags), model.dead_time + dt / 2
    if path.integrators:
        kp, ti, td = 0.45 / (model.gain * (delay + lag)), 8 * (delay + lag), (delay + lag) / 2
    else:
        kp, ti = (0.2 + 0.45 * lag / delay) / model.gain, delay * (0.4 * delay + 0.8 * lag) / (delay + 0.1 * lag)
        td = 0.5 * delay * lag / (0.3 * delay + lag)
    return kp, ti, td, td / 10, 1


def methods(p, u, y):
    """Yield each method's label, its gains and whether it warned. The first may pass as much noise as the best PID."""
    fit = ck.identify(PLANT, ck.DataSet(u, outputs={"process": y}, dt=p.dt))
    (span,) = Bounds.of(fit, None, PEAK, 1.0).span
    for label, noise in ("`tune`", NOISE_GAIN * fit.sensor_fits[0].noise / span), ("`tune`, `noise=0.03`", 0.03):
        design = ck.tune(PLANT, fit, controller="pid", peak=PEAK, noise=noise)
        yield label, printed(design)["y"], bool(design.warnings)
    if fit.paths[0].first_order:
        yield "SIMC", simc(fit.paths[0], p.dt), False
        yield "AMIGO", amigo(fit.paths[0], p.dt), False


def single_loops(plants, logs, seed):
    header("log", "method", "usable", "load ratio", "highest peak", "unstable with no warning")
    best = [process.judge(p, *PIDs([process.best_pid(p, PEAK)], p.dt).matrices())[1] for p in plants]
    for name, record in logs.items():
        found = collections.defaultdict(list)
        for i, p in enumerate(plants):
            with contextlib.suppress(ck.CascadeError):
                for label, gains, warned in methods(p, *record(p, np.random.default_rng([seed, i]))):
                    peak, error = process.judge(p, *PIDs([gains], p.dt).matrices())
                    found[label].append((peak, error / best[i], np.isinf(peak) and not warned))
        for label, results in found.items():
            peaks, ratios, silent = np.transpose(results)
            usable = peaks <= 1.25 * PEAK
            ratio = np.exp(np.log(ratios[usable]).mean())
            row(name, label, f"{usable.sum()}/{len(plants)}", f"{ratio:.2f}", f"{peaks.max():.2f}", int(silent.sum()))


def on_rig(rig, loops, seed=0):
    """Return the true pole radius and peak, and the mean and final error, of loops by their sensors' names."""
    used = [rig.sensors.index(name) for name in loops]
    pids = PIDs(list(loops.values()), rig.dt, np.subtract(rig.limits, rig.u0[0]))
    (A, B, C, D), reads = pids.matrices(), np.eye(len(rig.sensors))[used]
    errors = rig.run(lambda y, r: rig.u0 + pids.step((y - rig.y0)[used], r[0] - rig.y0[-1]), seed)
    return *rig.margins(A, B[:, :-1] @ reads, C, D[:, :-1] @ reads)[:2], *errors


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def cascades(rigs, seed):
    header(
        "rig", "loops", "usable", "true peak", "by `assess`", "error / best PIDs", "/ default", "time / default", "says"
    )
    times = np.zeros(2)
    for name, rig in ((name, make(seed)) for name, make in rigs.items()):
        if len(rig.inputs) > 1:
            continue
        plant, log = declared(rig, *rig.log(seed))
        fit, fitting = timed(ck.identify, plant, log)
        fitting += timed(fit.plants, 1)[1]
        default, theirs = timed(ck.tune, plant, fit, limits=rig.limits, peak=rig.peak)
        try:
            design, ours = timed(ck.tune, plant, fit, limits=rig.limits, peak=rig.peak, controller="pid")
        except ck.CascadeError as refusal:
            row(name, "-", "no", *"-----", refusal.code)
            continue
        times += fitting + ours, fitting + theirs
        loops = printed(design)
        radius, peak, error, final = on_rig(rig, loops, seed)
        assessed = ck.assess(plant, fit, [ck.PID(sensor, *gains) for sensor, gains in loops.items()])
        best = f"{error / yardsticks.judge_pids(rig, BEST[name])[3]:.2f}" if name in BEST and not seed else "-"
        row(
            name,
            ", ".join("P" + "I" * (ti < np.inf) + "D" * (td > 0) for _, ti, td, *_ in loops.values()),
            "yes" if peak <= 1.25 * rig.peak and final < 0.05 else "no" if radius < 1 else "unstable",
            f"{peak:.2f}",
            f"{assessed.margins.sensitivity_peak:.2f}",
            best,
            f"{error / rig.run(default.stepper().step, seed)[0]:.2f}",
            f"{(fitting + ours) / (fitting + theirs):.2f}",
            " ".join(found.code for found in design.findings if found.severity != "note" or found.code == "pid-price"),
        )
    row("all", *"------", f"{times[0] / times[1]:.2f}", "")


def in_simple_pid(rig, loops):
    """Return the step function of these loops in simple-pid, which has no set-point weight and no filter."""
    blocks, bias = [], rig.u0[0]
    for name, (kp, ti, td, *_) in loops.items():
        block = simple_pid.PID(kp, kp / ti, kp * td, sample_time=None, starting_output=bias)
        block.output_limits = (None, None) if blocks else rig.limits
        blocks.append((rig.sensors.index(name), block))
        bias = rig.y0[blocks[-1][0]]

    def step(y, r):
        signal = r[0]
        for place, block in reversed(blocks):
            block.setpoint = signal
            signal = block(y[place], dt=rig.dt)
        return np.array([signal])

    return step


def typed_in(names, seed):
    header("rig, in simple-pid", "final error", "error / that of the full form")
    for name in names:
        rig = RIGS[name](seed)
        loops = printed(ck.tune(*declared(rig, *rig.log(seed)), limits=rig.limits, controller="pid"))
        error, final = rig.run(in_simple_pid(rig, loops), seed)
        row(name, f"{final:.3f}", f"{error / on_rig(rig, loops, seed)[2]:.2f}")


def limited_jacket(seed):
    """Return how far the jacket passes a limit 7 degrees above its start, and the product's final error."""
    rig, jackets = RIGS["jacket"](seed), []
    limits = {"u1": rig.limits, "Tj": (-np.inf, rig.y0[1] + 7)}
    stepper = ck.tune(*declared(rig, *rig.log(seed)), limits=limits, controller="pid").stepper()

    def step(y, r):
        jackets.append(y[1])
        return stepper.step(y, r)

    final = rig.run(step, seed)[1]
    return max(jackets) - limits["Tj"][1], final


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case, to see that it runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=("batch", "held-back", "rigs", "typed-in"), help="one of the tables")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ck.CascadeWarning)
    if options.quick:
        return single_loops(process.BATCH[1:2], {"rich": process.rich}, options.seed)
    for name, plants in ("batch", process.BATCH), ("held-back", process.HELD_BACK):
        if options.only in (None, name):
            single_loops(plants, {"rich": process.rich, "bump": process.bump}, options.seed)
    if options.only in (None, "rigs"):
        cascades(RIGS | HELD_BACK, options.seed)
    if options.only in (None, "typed-in"):
        typed_in(("tanks", "tanks_one_sensor", "servo", "jacket", "dead_time"), options.seed)
        header("jacket", "degrees past its limit", "final error")
        for seed in range(options.seed, options.seed + 3):
            row(f"seed {seed}", *(f"{figure:.3f}" for figure in limited_jacket(seed)))


if __name__ == "__main__":
    main()
