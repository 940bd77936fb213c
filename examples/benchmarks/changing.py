"""`tune` and `certify` on logs of plants that change, and how often one linear plant is said to.

Every figure is taken on the true plants: those at the ends of the logged range or time, or of each record.
"""

import argparse
import functools
import warnings
from dataclasses import replace

import control
import numpy as np
from harness import header, row
from process import BATCH, CHANGING, HELD_BACK, best_pid, judge, levels, sensed, several, under_pi
from scipy import signal
from tuning_scale import TRANSMISSION

import cascadekit as ck
from cascadekit.certificates.statistical.network import closed_loop
from cascadekit.certificates.statistical.region import Region
from cascadekit.certificates.statistical.sweep import Sweep

PLANT = ck.Interconnection.series([ck.Subsystem("process", outputs=["y"])], ["u"])
PEAK, SAMPLES = 2.0, 1500
# A loop is just unstable with this multiple of the gain that puts it on the edge.
JUST = 1.02


def steps(p, rng, count=SAMPLES):
    return levels(rng, count, max(p.pace // 5, 1))


def wandering(p, rng, size):
    keep = np.exp(-0.3 / p.pace)
    return size * signal.lfilter([(1 - keep**2) ** 0.5], [1, -keep], rng.standard_normal(SAMPLES))


def sensor_curve(p, rng):
    """The sensor reads an exponential of what the plant does, with 4 times the slope at one end."""
    x = p.run(u := steps(p, rng))
    ends = np.quantile(x, [0.03, 0.97])
    a = np.log(4) / np.ptp(ends)
    return [replace(p, gain=p.gain * np.exp(a * at)) for at in ends], (u, sensed(np.expm1(a * x) / a, rng, 0.004))


def sudden(p, rng, other):
    """The plant becomes another one somewhere in the record."""
    u, at = steps(p, rng), int(SAMPLES * rng.uniform(0.3, 0.8))
    return [p, other], (
        u,
        sensed(p.run(u * (np.arange(SAMPLES) < at)) + other.run(u * (np.arange(SAMPLES) >= at)), rng, 0.004),
    )


def further_lag(p, rng, by_level):
    """A further lag grows fourfold: over time, or as the input falls, like that of a flow through a vessel."""
    u, x, short = steps(p, rng), [0.0], max(p.slow / 8, 2 * p.dt)
    for now, share in zip(u, (1 - u) / 2 if by_level else np.linspace(0, 1, SAMPLES), strict=True):
        x.append(now + (x[-1] - now) * np.exp(-p.dt / short / 4**share))
    plants = [replace(p, lags=(*p.lags, short * 4**share), sample=p.dt) for share in (0.05, 0.95)]
    return plants, (u, sensed(p.run((np.array(x[:-1]) + x[1:]) / 2), rng, 0.004))


def valve_in_loop(p, rng):
    """A 4:1 valve under a sluggish PI, with set-point changes, a dither and a wandering load."""
    kp, ti = gains(p, 1.4, False)[:2]
    b, a = (np.pad(x, (0, max(map(len, p.polynomials)) - len(x))) for x in p.polynomials)
    state, total, u, y, c = np.zeros(len(a)), 0.0, [], [], np.log(4) / 2
    moves = 0.7 * p.gain * levels(rng, SAMPLES, 3 * p.pace), 0.3 * steps(p, rng), wandering(p, rng, 0.03)
    for reference, dither, load in zip(*moves, strict=True):
        y.append(state[0] + 0.005 * p.gain * rng.standard_normal())
        total += (reference - y[-1]) * p.dt / ti
        u.append(np.clip(0.3 * kp * (reference - y[-1] + total) + dither, -1.2, 1.2))
        state = np.append((state + b * (np.expm1(c * u[-1]) / c + load) - a * state[0])[1:], 0)
    return [replace(p, gain=p.gain * np.exp(c * at)) for at in np.quantile(u, [0.05, 0.95])], (np.array(u), np.array(y))


OTHER_KINDS = {
    "sensor 4:1": sensor_curve,
    "sudden gain": lambda p, rng: sudden(p, rng, replace(p, gain=2.5 * p.gain)),
    "sudden dead time": lambda p, rng: sudden(p, rng, replace(p, delay=p.delay + 6 * p.dt, sample=p.dt)),
    "lag over time": lambda p, rng: further_lag(p, rng, False),
    "lag with the flow": lambda p, rng: further_lag(p, rng, True),
    "two lags": lambda p, rng: several([p, replace(p, lags=tuple(t / 3 for t in p.lags), sample=p.dt)], rng),
    "valve in closed loop": valve_in_loop,
}


def open_loop(p, rng, load=0.0, count=SAMPLES, **options):
    u = steps(p, rng, count)
    return u, sensed(p.run(u + load), rng, **{"noise": 0.01} | options)


def in_loop(p, rng, load):
    return under_pi(p, rng, levels(rng, SAMPLES, 3 * p.pace), load, 0.1 * steps(p, rng), firmness=0.9)


def uneven_noise(p, rng):
    u = steps(p, rng)
    return u, p.run(u) + 0.01 * p.gain * np.linspace(0.3, 3, SAMPLES) * rng.standard_t(3, SAMPLES)


LINEAR = {
    "open loop": open_loop,
    "wandering load": lambda p, rng: open_loop(p, rng, wandering(p, rng, 0.2), drift=0.03, pace=5 * p.pace),
    "a step in the load": lambda p, rng: open_loop(p, rng, 0.7 * (np.arange(SAMPLES) > rng.uniform(300, 1200))),
    "uneven noise": uneven_noise,
    "records under other loads": lambda p, rng: [open_loop(p, rng, load, 500) for load in (0, 0.5, -0.3)],
    "closed loop, wandering load": lambda p, rng: in_loop(p, rng, wandering(p, rng, 0.2)),
    "closed loop, steps in the load": lambda p, rng: in_loop(p, rng, 0.5 * levels(rng, SAMPLES, 400)),
}
gains = functools.cache(best_pid)


def fitted(log, dt):
    inputs, sensors = (
        [signal[None] for signal in own] for own in zip(*(log if isinstance(log, list) else [log]), strict=True)
    )
    return ck.identify(PLANT, ck.DataSet(inputs, outputs={"process": sensors}, dt=dt))


def pid_error(p):
    """Return the error after a load step under the best PID for `p` alone."""
    kp, ti, td, tf, _ = gains(p, PEAK)
    s = control.tf([1, -1], [p.dt, 0], p.dt)
    pid = control.ss(-kp * (1 + 1 / (ti * s) + td * s / (1 + tf * s)))
    return judge(p, pid.A, pid.B, pid.C, pid.D)[1]


def just_unstable(law, plants):
    """Return `law` with its gain raised until the loop is just unstable on the worst of `plants`."""
    points = np.exp(1j * np.linspace(1e-3, np.pi, 4000))
    feedback = control.ss(law.A, law.B[:, :1], law.C, law.D[:, :1], True)(points)
    loops = [feedback * signal.freqz(*p.polynomials, np.angle(points))[1] for p in plants]
    crossings = np.concatenate([loop[:-1][loop.imag[:-1] * loop.imag[1:] <= 0].real for loop in loops])
    factor = JUST / crossings[crossings < 1].max()
    return replace(law, C=factor * law.C, D=factor * law.D)


def trial(p, make, rng):
    """Return whether it is seen, usable, silently bad, certified, certified though unstable; and the load ratio."""
    plants, log = make(p, rng)
    try:
        design = ck.tune(PLANT, fit := fitted(log, p.dt), peak=PEAK)
    except ck.CascadeError:
        return [np.nan, 0, 0, 0, 0, np.nan]
    law, region = design.law, Region.of(fit)
    peaks, errors = np.transpose([judge(one, law.A, law.B, law.C, law.D) for one in plants])
    tuned, unstable = (
        not region.objection and all(Sweep.of(closed_loop(one, tried), 0.99).holds for one in region.each.values())
        for tried in (law, just_unstable(law, plants))
    )
    # The hardest plant is the one that bounds the controller.
    ratio = errors[peaks.argmax()] / pid_error(plants[peaks.argmax()])
    wrong = unstable or (tuned and np.isinf(peaks).any())
    return [fit.varies, peaks.max() <= 1.25 * PEAK, peaks.max() > 3 and not design.warnings, tuned, wrong, ratio]


def changing(kinds, plants, count, seed):
    header(
        "log",
        "logs",
        "change seen",
        "usable",
        "peak over 3, no warning",
        "certified",
        "unstable and certified",
        "load ratio, median and worst",
    )
    for index, (name, make) in enumerate(kinds.items()):
        chosen = np.random.default_rng([seed, index]).permutation(len(plants))[:count]
        found = np.array([trial(plants[k], make, np.random.default_rng([seed, index, k])) for k in chosen], float)
        ratios = found[found[:, 1] > 0, -1] if found[:, 1].any() else [np.nan]
        row(
            name,
            len(found),
            *np.nansum(found[:, :-1], axis=0).astype(int),
            f"{np.median(ratios):.2f}, {max(ratios):.2f}",
        )


def alarms(kinds, plants, count, seed):
    header("log of one linear plant", "logs", "any change found", "warned of")
    for index, name in enumerate(kinds):
        found = []
        for k in np.random.default_rng([seed, index]).permutation(len(plants))[:count]:
            fit = fitted(LINEAR[name](plants[k], np.random.default_rng([seed, index, k])), plants[k].dt)
            found.append([bool(fit.variation.parts), fit.variation.material])
        row(name, len(found), *np.sum(found, axis=0))


def transmission(seeds):
    """One record of each of Landau's loads, with 2% noise."""
    header("seed", *(f"peak, load: {load}" for load in TRANSMISSION), "certified")
    models = [([0, 0, 0, *numerator], denominator) for numerator, denominator in TRANSMISSION.values()]
    for seed in seeds:
        rng = np.random.default_rng(seed)
        inputs = np.repeat(rng.choice([-1.0, 1.0], (3, 250)), 2, axis=1)
        outputs = [signal.lfilter(*model, u) for model, u in zip(models, inputs, strict=True)]
        fit = fitted(
            [(u, y + 0.02 * y.std() * rng.standard_normal(len(y))) for u, y in zip(inputs, outputs, strict=True)], 0.05
        )
        design = ck.tune(PLANT, fit, peak=PEAK)
        checks = (ck.verify(design, control.tf(*model, 0.05)) for model in models)
        row(
            seed,
            *(f"{one.sensitivity_peak:.2f}" if one.stable else "unstable" for one in checks),
            ck.certify(design, fit).holds,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["changing", "other", "alarms", "transmission"])
    parser.add_argument("--quick", action="store_true", help="a few seconds on small cases, to see that it runs")
    parser.add_argument("--plants", type=int, default=99, help="at most so many for each kind of log")
    parser.add_argument("--held-back", action="store_true", help="other plants of the same families")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    plants = [p for p in (HELD_BACK if options.held_back else BATCH) if not p.integrates]
    rest = plants, options.plants, options.seed
    warnings.simplefilter("ignore", ck.CascadeWarning)
    if options.quick:
        changing({"valve 2:1": CHANGING["valve 2:1"]}, plants[2:3], 1, 0)
        return
    tables = {
        "changing": lambda: changing(CHANGING, *rest),
        "other": lambda: changing(OTHER_KINDS, *rest),
        "alarms": lambda: alarms(LINEAR, *rest),
        "transmission": lambda: transmission(range(options.seed, options.seed + min(options.plants, 3))),
    }
    for name in options.tables:
        tables[name]()


if __name__ == "__main__":
    main()
