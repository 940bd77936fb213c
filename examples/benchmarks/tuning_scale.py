"""`tune` on Landau's flexible transmission, on ever longer logs, and on a long chain."""

import time
import tracemalloc

import control
import numpy as np
from harness import header, is_quick, row
from rigs import RIGS
from scipy import signal
from tuning import declared

import cascadekit as ck

# Landau et al. (1995): the numerator at z⁻³ and z⁻⁴, and the denominator, for each load. The sample time is 0.05 s.
TRANSMISSION = {
    "none": ([0.28261, 0.50666], [1, -1.41833, 1.58939, -1.31608, 0.88642]),
    "half": ([0.10276, 0.18123], [1, -1.99185, 2.20265, -1.84083, 0.89413]),
    "full": ([0.06408, 0.10407], [1, -2.09679, 2.31962, -1.93353, 0.87129]),
}


def transmission(load, seed):
    """Return the check, on the true plant, of a design from 250 samples with 5% noise."""
    (numerator, denominator), rng = TRANSMISSION[load], np.random.default_rng(seed)
    pulley = np.repeat(rng.choice([-1.0, 1.0], 125), 2)
    angle = signal.lfilter([0, 0, 0, *numerator], denominator, pulley)
    data = ck.DataSet(pulley, outputs={"belt": angle + 0.05 * angle.std() * rng.standard_normal(250)}, dt=0.05)
    design = ck.tune(ck.Interconnection.series([ck.Subsystem("belt", outputs=["angle"])]), data)
    return ck.verify(design, control.tf(numerator, denominator, 0.05))


def chain(length, samples=3000):
    """Return the declared plant, the log and the truth of a chain in which each stage has two lags and a dead time."""
    rng = np.random.default_rng(0)
    inputs = sum(np.repeat(rng.uniform(-1, 1, samples // hold + 1), hold)[:samples] for hold in (25, 200))
    level, outputs, systems = inputs, {}, []
    for index in range(length):
        poles, delay = rng.uniform([0.6, 0.2], [0.85, 0.5]), rng.integers(3)
        gain, denominator = np.prod(1 - poles), np.pad(np.poly(poles), (0, delay))
        level = signal.lfilter([0] * (delay + 2) + [gain], denominator, level + 0.005 * rng.standard_normal(samples))
        outputs[f"s{index}"] = level + 0.01 * rng.standard_normal(samples)
        source = f"y{index - 1}" if index else "u"
        systems.append(control.ss(control.tf(gain, denominator, 1), inputs=source, outputs=f"y{index}"))
    sensors = [f"y{index}" for index in range(length)]
    stages = [ck.Subsystem(name, outputs=[sensor]) for name, sensor in zip(outputs, sensors, strict=True)]
    plant = ck.Interconnection.series(stages, ["u"], sampled=True)
    return (
        plant,
        ck.DataSet(inputs, outputs=outputs, dt=1.0),
        control.interconnect(systems, inputs="u", outputs=sensors),
    )


def timed(*arguments, **options):
    start = time.process_time()
    design = ck.tune(*arguments, **options)
    return design, time.process_time() - start


def main():
    quick = is_quick(__doc__)
    header("load", "stable with a peak within 2.5", "highest peak")
    for load in list(TRANSMISSION)[: 1 if quick else None]:
        peaks = [transmission(load, seed).sensitivity_peak for seed in range(1 if quick else 10)]
        row(load, f"{sum(peak <= 2.5 for peak in peaks)}/{len(peaks)}", f"{max(peaks):.2f}")
    if quick:
        return
    header("rig", "samples", "time / that of the shortest", "peak memory / that of the shortest")
    for name in "tanks", "multirotor":
        rig, costs = RIGS[name](10), []
        for factor in 1, 10, 10:
            rig.samples *= factor
            problem = declared(rig, *rig.log(10))
            seconds = timed(*problem, limits=rig.limits)[1]
            tracemalloc.start()
            ck.tune(*problem, limits=rig.limits)
            costs.append(np.array([seconds, tracemalloc.get_traced_memory()[1]]))
            tracemalloc.stop()
            row(name, rig.samples, *(f"{ratio:.1f}" for ratio in costs[-1] / costs[0]))
    header("stages", "processor time", "peak on the true plant")
    plant, data, truth = chain(20)
    design, seconds = timed(plant, data)
    row(20, f"{seconds:.0f} s", f"{ck.verify(design, truth).sensitivity_peak:.2f}")


if __name__ == "__main__":
    main()
