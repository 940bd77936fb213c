"""Random linear plants with their logs, and control laws at the edge of stability, for confidence.py."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, signal

import cascadekit as ck
from cascadekit.design.law import ControlLaw

NOISES = ("white", "coloured", "heavy-tailed")
KINDS = (
    "unlogged states",
    "two stages",
    "closed-loop log",
    "two sensors in a stage",
    "whole state",
    "whole state, closed loop",
    "short log",
    "many short records",
    "whole state but for a lag",
    "a sensor declared as the state",
    "decimated",
)
# A barely unstable loop has this pole radius.
BARELY = 1.0002


@dataclass
class Experiment:
    """The declared plant, its log, and the true x(k+1) = A x + B u, y = C x with a gentle law for it."""

    plant: ck.Interconnection
    data: ck.DataSet
    system: tuple
    law: ControlLaw

    def radius(self, law):
        (a, b, c), count = self.system, len(law.sensors)
        loop = np.block([[a + b @ law.D[:, :count] @ c, b @ law.C], [law.B[:, :count] @ c, law.A]])
        return np.abs(np.linalg.eigvals(loop)).max()

    def barely_unstable(self, rng):
        """Yield the gentle law with its gain raised, with its gain lowered or reversed, and moved at random."""
        law = self.law
        moves = [(law.C, law.D), (-law.C, -law.D), [m * rng.standard_normal(m.shape) for m in (law.C, law.D)]]
        for c, d in moves:

            def moved(size, c=c, d=d):
                return replace(law, C=law.C + size * c, D=law.D + size * d)

            if far := next((size for size in np.geomspace(0.1, 1000, 25) if self.radius(moved(size)) > BARELY), 0):
                yield moved(optimize.brentq(lambda size: self.radius(moved(size)) - BARELY, 0, far))


def experiment(kind, noise, rng, samples=300, loudness=(0.01, 0.2)):
    """Draw a plant of this kind and log it. Each noise is a share of its signal's size, drawn within `loudness`."""
    states = kind in KINDS[3:9]
    if states:
        *system, plant = whole_state(rng, kind)
    else:
        count = 2 if kind == "two stages" else int(rng.integers(1, 3)) if kind == "closed-loop log" else 1
        continuous = lags(rng, count, unstable=kind == "closed-loop log")
        delay, factor = int(rng.integers(0, 3)), int(rng.choice([4, 10])) if kind == "decimated" else 1
        system = sampled(continuous, 1, delay)
        word = "states" if kind == "a sensor declared as the state" else "outputs"
        parts = [ck.Subsystem(f"s{i}", **{word: [f"y{i}"]}) for i in range(count)]
        plant = ck.Interconnection.series(parts, ["u1"], sampled=True)
    law, logged = gentle_law(system, plant, integrates=not states), system
    if kind == "decimated":
        logged, samples = sampled(continuous, 1 / factor, delay * factor), samples * factor
    lengths = {"short log": [30], "many short records": [6] * 30}.get(kind, [samples])
    hold = 1 if len(lengths) > 1 or lengths[0] < samples else int(rng.choice([1, 4, 15]))
    hold = hold * factor + 1 if kind == "decimated" else hold
    shares = np.exp(rng.uniform(*np.log(loudness), 2))
    feedback = gentle_law(system, plant, integrates=False) if "closed" in kind else None
    sizes = np.hstack([run(logged, feedback, n, hold, (0, 0), noise, rng)[1] for n in lengths]).std(axis=1)
    records = [run(logged, feedback, n, hold, (shares[0], shares[1] * sizes), noise, rng) for n in lengths]
    signals = {stage.name: [y[stage.rows] for _, y in records] for stage in plant.stages}
    data = ck.DataSet([u for u, _ in records], signals)
    if kind == "decimated":
        with warnings.catch_warnings(action="ignore"):
            data = data.decimate(factor)
    return Experiment(plant, data, system, law)


def lags(rng, count, unstable):
    """Return a continuous chain of `count` stages. Each has a slow lag, and a quick one or a resonance after it."""
    blocks = []
    for index in range(count):
        slow = 1 / rng.uniform(4, 25)
        poles = [slow * rng.choice([0, 0.5]) if unstable and index == count - 1 else -slow]
        if count == 1 and rng.random() < 0.4:
            pole = rng.uniform(0.3, 1.2) * np.exp(1j * np.arccos(-rng.uniform(0.1, 0.7)))
            poles += [pole, pole.conjugate()]
        else:
            poles += list(-1 / rng.uniform(0.2, 3, rng.integers(1, 4 - count)))
        blocks.append(signal.zpk2ss([], poles, slow * abs(np.prod(poles[1:]))))
    a, c = (linalg.block_diag(*(block[i] for block in blocks)) for i in (0, 2))
    entries = linalg.block_diag(*(block[1] for block in blocks))
    return a + entries[:, 1:] @ c[:-1], entries[:, :1], c


def sampled(continuous, dt, delay):
    """Return the system behind a hold and a delay of so many samples."""
    a, b, c, *_ = signal.cont2discrete((*continuous, np.zeros((len(continuous[2]), 1))), dt)
    whole = linalg.block_diag(a, np.eye(delay + 1, k=1))
    whole[: len(a), len(a)] = b[:, 0]
    return whole[:-1, :-1], whole[:-1, -1:], np.pad(c, [(0, 0), (0, delay)])


def whole_state(rng, kind):
    """Return A, B, C and the declared plant, of two states and then one, with one or two inputs."""
    width = int(rng.integers(1, 3))
    a, b = rng.standard_normal((3, 3)), np.vstack([rng.standard_normal((2, width)), np.zeros((1, width))])
    a[:2, :2] *= rng.uniform(0.5, 0.97) / np.abs(np.linalg.eigvals(a[:2, :2])).max()
    a[:, 2] = 0, 0, rng.uniform(0.5, 0.97)
    word = "outputs" if kind == "two sensors in a stage" else "states"
    parts = [ck.Subsystem("s0", **{word: ["y0", "y1"]}), ck.Subsystem("s1", **{word: ["y2"]})]
    if kind == "whole state but for a lag":
        lag = rng.uniform(0, 0.6) ** 2
        a = np.block([[a, lag * b], [np.zeros((width, 3)), lag * np.eye(width)]])
        b = (1 - lag) * np.vstack([b, np.eye(width)])
    return a, b, np.eye(3, len(a)), ck.Interconnection.series(parts, [f"u{j + 1}" for j in range(width)])


def gentle_law(system, plant, integrates):
    """Return a mild LQR or LQG law for the true system, with integral action on the last sensor if it `integrates`."""
    a, b, c = system
    (n, m), p = b.shape, len(c)
    whole = np.block([[a, np.zeros((n, 1))], [c[-1:], np.full((1, 1), 1.0 if integrates else 0.0)]])
    entry = np.vstack([b, np.zeros((1, m))])
    weight = linalg.block_diag(c.T @ c * (1 if integrates else 0.1), 0.001 * integrates)
    cost = linalg.solve_discrete_are(whole, entry, weight, np.eye(m))
    gain = -np.linalg.solve(np.eye(m) + entry.T @ cost @ entry, entry.T @ cost @ whole)
    if p == n and not integrates:
        matrices = np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), gain[:, :n]
    else:
        spread = linalg.solve_discrete_are(a.T, c.T, b @ b.T, 0.1 * np.eye(p))
        update = np.vstack([a @ spread @ c.T @ np.linalg.inv(c @ spread @ c.T + 0.1 * np.eye(p)), np.eye(p)[-1:]])
        matrices = whole + entry @ gain - update @ np.pad(c, [(0, 0), (0, 1)]), update, gain, np.zeros((m, p))
    size, endless = len(matrices[0]), np.full(m, np.inf)
    names = plant.sensors, (), plant.inputs, tuple(f"c{i}" for i in range(size)), ()
    return ControlLaw(*names, *matrices, np.zeros((size, m)), np.zeros(p), np.zeros(m), -endless, endless, None)


def drawn_noise(kind, rng, shape):
    """Return noise of unit variance, with time along the first axis."""
    if kind == "coloured":
        return signal.lfilter([0.19**0.5], [1, -0.9], rng.standard_normal((shape[0] + 30, shape[1])), axis=0)[30:]
    return rng.standard_t(3, shape) / 3**0.5 if kind == "heavy-tailed" else rng.standard_normal(shape)


def run(system, law, length, hold, deviations, noise, rng):
    """Return the inputs and sensors of one record, under a load at the inputs and noise in the sensors."""
    a, b, c = system
    inputs = np.repeat(rng.standard_normal((length // hold + 1, b.shape[1])), hold, axis=0)[: length + 1]
    loads = deviations[0] * drawn_noise(noise, rng, inputs.shape)
    sensors = deviations[1] * drawn_noise(noise, rng, (length + 1, len(c)))
    x, own = np.zeros(len(a)), np.zeros(len(law.A) if law else 0)
    for u, y, load in zip(inputs, sensors, loads, strict=True):
        y += c @ x
        if law:
            u += law.C @ own + law.D @ y
            own = law.A @ own + law.B @ y
        x = a @ x + b @ (u + load)
    return inputs.T, sensors.T
