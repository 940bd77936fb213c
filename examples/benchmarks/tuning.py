"""`tune` on the simulated rigs, beside the oracle and the rival. Every figure is taken on the true plant."""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import yardsticks
from harness import header, row
from rigs import HELD_BACK, RIGS

import cascadekit as ck


@dataclass
class Result:
    """One controller on one rig. A refusal is not usable, and has no score."""

    seconds: float
    usable: bool = False
    score: float = np.nan
    silently_unstable: bool = False
    warned: bool = False
    certified: bool = False


def declared(rig, inputs, sensors):
    """Return the plant as a user declares it, and the log."""
    stages = [ck.Subsystem(name, outputs=names) for name, names in rig.stages.items()]
    plant = ck.Interconnection.series([*stages, ck.InternalModel("track", list(rig.track))], rig.inputs, sampled=True)
    outputs = {name: sensors[[rig.sensors.index(sensor) for sensor in names]] for name, names in rig.stages.items()}
    return plant, ck.DataSet(inputs, outputs=outputs, dt=rig.dt, offset=True)


def ours(rig, inputs, sensors):
    """Return the feedback matrices, the step function, and the design."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.CascadeWarning)
        design = ck.tune(*declared(rig, inputs, sensors), limits=rig.limits, peak=rig.peak)
    law, count = design.law, len(rig.sensors)
    return (law.A, law.B[:, :count], law.C, law.D[:, :count]), design.stepper().step, design


def theirs(rig, inputs, sensors):
    lqg = yardsticks.rival(rig, inputs, sensors)
    if lqg is None:
        raise ValueError("no stabilising controller")
    return lqg.matrices(), lqg.step, None


def attempt(method, rig, log, seed, best):
    start, refusals = time.process_time(), ck.CascadeError if method is ours else (ValueError, TypeError)
    try:
        matrices, step, design = method(rig, *log)
    except refusals:
        return Result(time.process_time() - start)
    seconds = time.process_time() - start
    (radius, peak, _), (error, final) = rig.margins(*matrices), rig.run(step, seed)
    usable = radius < 1 and peak <= 1.25 * rig.peak and final < 0.05
    warned = design is not None and bool(design.warnings)
    certified = design is not None and bool(ck.certify(design, declared(rig, *log)[1], confidence=0.99))
    return Result(seconds, usable, error / best, radius >= 1 and not warned, warned, certified)


def figures(results):
    """Return the usable count, their geometric mean score, the silent failures, warnings, certificates and time."""
    scores = [result.score for result in results if result.usable]
    return (
        f"{len(scores)}/{len(results)}",
        f"{np.exp(np.mean(np.log(scores))):.2f}" if scores else "-",
        sum(result.silently_unstable for result in results),
        sum(result.warned for result in results),
        sum(result.certified for result in results),
        sum(result.seconds for result in results),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case, to see that it runs")
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12])
    options = parser.parse_args()
    groups = {"one rig": {"servo": RIGS["servo"]}} if options.quick else {"developed on": RIGS, "held back": HELD_BACK}
    shares = {"a quarter": 4} if options.quick else {"whole": 1, "a quarter": 4}
    totals = {}
    header("rig", "log", "usable", "score", "rival usable", "rival score", "time / rival")
    for group, rigs in groups.items():
        for name, make in rigs.items():
            found = {}
            for seed in options.seeds[: 1 if options.quick else None]:
                rig = make(seed)
                log, best = rig.log(seed), rig.run(yardsticks.oracle(rig).step, seed)[0]
                for label, share in shares.items():
                    part = [signals[:, : rig.samples // share] for signals in log]
                    pair = [attempt(method, rig, part, seed, best) for method in (ours, theirs)]
                    found.setdefault(label, []).append(pair)
                    totals.setdefault((group, label), []).append(pair)
            for label, pairs in found.items():
                mine, other = map(figures, zip(*pairs, strict=True))
                row(name, label, *mine[:2], *other[:2], f"{mine[-1] / other[-1]:.2f}")
    header(
        "rigs", "log", "method", "usable", "score", "unstable with no warning", "warned", "certified", "time / rival"
    )
    for (group, label), pairs in totals.items():
        both = list(map(figures, zip(*pairs, strict=True)))
        for method, (*cells, seconds) in zip(("`tune`", "rival"), both, strict=True):
            row(group, label, method, *cells, f"{seconds / both[1][-1]:.2f}")


if __name__ == "__main__":
    main()
