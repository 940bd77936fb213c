"""`tune` on Landau's flexible transmission, on ever longer logs and dead times, a long chain, and two large real logs.

The real logs are read from the folder ../shared/data, if they are there.
"""

import time
import tracemalloc
import warnings
from pathlib import Path

import control
import numpy as np
import process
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


def delayed(delay, samples=3000):
    """Return the declared plant, the log and the truth of two lags behind a dead time of so many samples."""
    truth, rng = process.Process((20, 5), delay, sample=1), np.random.default_rng(0)
    inputs = process.levels(rng, samples, 15)
    data = ck.DataSet(inputs, outputs={"pipe": process.sensed(truth.run(inputs), rng, 0.004)}, dt=1.0)
    return ck.Interconnection.series([ck.Subsystem("pipe", outputs=["y"])]), data, truth


def cd_arm(path):
    columns = np.loadtxt(path).T
    plant = ck.Interconnection.series([ck.Subsystem("arm", outputs=["a", "b"])], inputs=["u", "v"])
    return plant, ck.DataSet(columns[:2], outputs={"arm": columns[2:]})


def platoon(path):
    cars = {f"car{k + 1}": [f"IVS{k}", f"Speed{k + 1}"] for k in range(1, 8)}
    parts = [*(ck.Subsystem(name, outputs=own) for name, own in cars.items()), ck.InternalModel("track", ["Speed8"])]
    data = ck.DataSet.from_file(path, inputs=["Speed1"], outputs=cars, time="Time")
    return ck.Interconnection.series(parts, inputs=["Speed1"], sampled=True), data


def large_logs(folder):
    header("log", "processor time", "answer")
    for name, read in ("cd_arm.dat", cd_arm), ("openacc_platoon.csv", platoon):
        if (folder / name).exists():
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                try:
                    found = ck.tune(*read(folder / name)).findings
                    answer = "a design; " + ", ".join(one.code for one in found if one.severity == "warning")
                except ck.CascadeError as refusal:
                    answer = f"refused; {refusal.code}"
            row(name, f"{time.process_time() - start:.0f} s", answer)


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
    header("dead time in samples", "processor time", "peak on the true plant")
    for delay in 20, 200:
        plant, data, truth = delayed(delay)
        design, seconds = timed(plant, data)
        law = design.controller
        row(delay, f"{seconds:.1f} s", f"{process.judge(truth, law.A, law.B, law.C, law.D)[0]:.2f}")
    large_logs(Path(__file__).resolve().parents[3] / "shared" / "data")
    header("stages", "processor time", "peak on the true plant")
    plant, data, truth = chain(20)
    design, seconds = timed(plant, data)
    row(20, f"{seconds:.0f} s", f"{ck.verify(design, truth).sensitivity_peak:.2f}")


if __name__ == "__main__":
    main()
