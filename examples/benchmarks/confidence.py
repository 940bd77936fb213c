"""How often the statistical certificate and `signal_gain` are wrong, and how often they are of use.

Every verdict is judged on the true plant. docs/method/benchmarks.md sums up its tables.
"""

import argparse
import collections
import itertools
import warnings

import numpy as np
from experiments import KINDS, NOISES, experiment
from harness import header, row
from rigs import RIGS
from tuning import declared

import cascadekit as ck
from cascadekit.certificates.statistical.network import closed_loop
from cascadekit.certificates.statistical.region import Region
from cascadekit.certificates.statistical.sweep import Sweep
from cascadekit.identification.identify import fit_of
from cascadekit.numerics.frequency import resolvent

CONFIDENCE = 0.99
ANGLES = np.append(0, np.geomspace(1e-3, np.pi, 3000))


def calibration(logs, seed):
    """Try a gentle law and up to three barely unstable ones on each log. They share its fit."""
    counts = collections.defaultdict(lambda: np.zeros(4, int))
    for (index, kind), trial in itertools.product(enumerate(KINDS), range(logs)):
        rng, noise = np.random.default_rng([seed, index, trial]), NOISES[trial % len(NOISES)]
        case = experiment(kind, noise, rng)
        region = Region.of(fit_of(case.plant, case.data))
        laws = [case.law, *case.barely_unstable(rng)]
        gentle, *unstable = (
            not region.objection and Sweep.of(closed_loop(region, law), CONFIDENCE).holds for law in laws
        )
        for key in kind, f"{noise} noise", "all":
            counts[key] += sum(unstable), len(unstable), gentle, 1
    header("log", "barely unstable loops certified", "gentle loops certified")
    for key in (key for key in (*KINDS, *(f"{noise} noise" for noise in NOISES), "all") if key in counts):
        wrong, loops, gentle, total = counts[key]
        row(key, f"{wrong} of {loops}", f"{gentle} of {total}")


def tuned(names, seeds):
    """Certify `tune`'s design for each rig, on the log that it came from."""
    certified, unstable, left = 0, 0, []
    for name, seed in itertools.product(names, seeds):
        rig = RIGS[name](seed)
        inputs, sensors = rig.log(seed)
        plant, data = declared(rig, inputs, sensors)
        design = ck.tune(plant, data, limits=rig.limits, peak=rig.peak)
        law, count = design.law, len(sensors)
        if ck.certify(design, data, confidence=CONFIDENCE):
            certified += 1
            unstable += rig.margins(law.A, law.B[:, :count], law.C, law.D[:, :count])[0] >= 1
        else:
            left.append(name)
    header("designs of tune", "certified", "of those, unstable", "not certified")
    row(len(names) * len(seeds), certified, unstable, ", ".join(left))


def coverage(logs, seed, samples):
    """Compare the interval with the true peak gain, from the first input or sensor to the last sensor."""
    header("path", "covered", "upper end finite", "median upper / true", "median lower / true")
    paths = [("unlogged states", "u1"), ("two stages", "u1"), ("two stages", "y0"), ("whole state", "u1")]
    for index, (kind, source) in enumerate(paths):
        found = []
        for trial in range(logs):
            rng = np.random.default_rng([seed, len(KINDS) + index, trial])
            case = experiment(kind, NOISES[trial % len(NOISES)], rng, samples, loudness=(0.01, 0.1))
            a, b, c = case.system
            response = (c @ resolvent(a, b, ANGLES))[:, :, 0]
            true = np.abs(response[:, -1] / (response[:, 0] if source == "y0" else 1)).max()
            gain = ck.signal_gain(
                case.plant, case.data, source=source, target=case.plant.sensors[-1], confidence=CONFIDENCE
            )
            found.append([gain.lower / true, gain.upper / true])
        lower, upper = np.transpose(found)
        counts = (f"{flags.sum()} of {logs}" for flags in ((lower <= 1) & (upper >= 1), np.isfinite(upper)))
        row(f"{kind}, from {source}", *counts, f"{np.median(upper):.3f}", f"{np.median(lower):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few seconds on small cases, to see that it runs")
    parser.add_argument("--seed", type=int, default=100, help="other seeds give other plants and logs")
    parser.add_argument("--logs", type=int, default=30, help="of each kind")
    options = parser.parse_args()
    quick, seed = options.quick, options.seed
    with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
        calibration(1 if quick else options.logs, seed)
        coverage(1 if quick else options.logs // 2, seed, 200 if quick else 1000)
        tuned(["dead_time"] if quick else list(RIGS), range(seed, seed + (1 if quick else 3)))


if __name__ == "__main__":
    main()
