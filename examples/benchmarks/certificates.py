"""How much noise `certify` tolerates, and whether it is ever wrong. Prints Markdown tables.

Exits with an error if any certificate was wrong. `--quick` runs a few trials only.
"""

import time
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from chain import chain, paper_chain, stabilises
from harness import header, is_quick, row
from scipy import linalg, optimize

import cascadekit as ck

NOISES = ("uniform", "corners", "deceptive")
DECIMATIONS = ("input not held", "held, process noise", "held, strict chain", "held, sampled chain")
DESIGNS = ("well damped", "barely stable", "unstable")


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def random_cascade(rng):
    """Return (plant, model) of a random acyclic graph. Some stages are known, and some plants track."""
    sizes, inputs = rng.integers(1, 4, rng.integers(1, 5)), [f"u{j}" for j in range(rng.integers(1, 3))]
    declared, true, connections, upstream = [], [], [], []
    for index, size in enumerate(sizes):
        name = f"s{index}"
        pool = upstream + inputs
        hears = [signal for signal in pool if not index or rng.random() < 0.5] or pool[:1]
        a = rng.standard_normal((size, size))
        a *= rng.uniform(0.3, 1.2) / radius(a)
        true.append(ck.Subsystem.from_matrices(name, a, rng.standard_normal((size, len(hears)))))
        declared.append(true[-1] if index and rng.random() < 0.2 else ck.Subsystem(name, int(size)))
        connections.append((hears, name))
        upstream += true[-1].states
    tracking = []
    if rng.random() < 0.2:
        tracking = [ck.InternalModel("track", outputs=upstream[-1:], frequencies=[rng.choice([0.0, 0.4])])]
        connections.append((name, "track"))
    return tuple(ck.Interconnection(parts + tracking, connections, inputs) for parts in (declared, true))


def gain_of_kind(rng, a, b, kind):
    """Return an LQR gain, or one pushed along a random line until a pole is near the unit circle."""
    weight = 10 ** rng.uniform(-1, 1) * np.eye(b.shape[1])
    cost = linalg.solve_discrete_are(a, b, np.eye(len(a)), weight)
    gain = -np.linalg.solve(weight + b.T @ cost @ b, b.T @ cost @ a)
    if kind == "well damped":
        return gain
    edge = 1 + 10 ** rng.uniform(-7, -2) * (1 if kind == "unstable" else -1)
    line = rng.standard_normal(gain.shape)
    return gain + line * optimize.brentq(lambda t: radius(a + b @ (gain + t * line)) - edge, 0, 1e3)


def run(model, first, inputs, process):
    """Return the true states of the physical plant."""
    size, (a, b) = len(first), model.matrices()
    states = [first]
    for u, w in zip(inputs.T, process.T, strict=True):
        states.append(a[:size, :size] @ states[-1] + b[:size] @ u + w)
    return np.array(states).T


def deceptive_signs(plant, model, gain, states, inputs, offset):
    """Return the signs of measurement and process noise that pull the fit's slowest pole inwards."""
    (a, b), size = model.matrices(), len(states)
    poles, right = np.linalg.eig(a + b @ gain)
    slowest = np.abs(poles).argmax()
    left, heard = np.linalg.pinv(right)[slowest], np.append(right[:, slowest], gain @ right[:, slowest])
    signals = np.vstack([states[:, :-1], np.zeros((len(a) - size, inputs.shape[1])), inputs])
    slope = np.zeros((size, inputs.shape[1]))
    for stage in plant.stages:
        if not stage.subsystem.known:
            regressor = np.vstack([signals[stage.columns], np.ones((int(offset), inputs.shape[1]))])
            pull = np.linalg.pinv(regressor)[:, : len(stage.columns)] @ heard[stage.columns]
            slope[stage.rows] = (poles[slowest].conj() * np.outer(left[stage.rows], pull)).real
    through = np.pad(slope, ((0, 0), (1, 0))) - np.pad(a[:size, :size].T @ slope, ((0, 0), (0, 1)))
    return -np.sign(through), -np.sign(slope)


def random_log(rng, plant, model, gain, noise, kind):
    """Return one or two records whose noise obeys `noise`, half of the time with an offset."""
    measurement, process = (bound[:, None] for bound in noise.per_state(plant))
    size, offset = len(measurement), rng.random() < 0.5
    constant = offset * rng.standard_normal((size, 1))
    records = []
    for _ in range(rng.integers(1, 3)):
        steps = rng.integers(max(len(stage.columns) for stage in plant.stages) + 1, 60)
        first, inputs = rng.standard_normal(size), rng.standard_normal((len(plant.inputs), steps))
        v, w = rng.uniform(-1, 1, (size, steps + 1)), rng.uniform(-1, 1, (size, steps))
        if kind == "corners":
            v, w = np.sign(v), np.sign(w)
        elif kind == "deceptive":
            clean = run(model, first, inputs, constant + 0 * w)
            v, w = deceptive_signs(plant, model, gain, clean, inputs, offset)
        records.append((inputs, run(model, first, inputs, constant + process * w) + measurement * v))
    states = {s.name: [x[s.rows] for _, x in records] for s in plant.stages if not s.internal}
    return ck.DataSet([u for u, _ in records], states, offset=bool(offset))


def random_case(rng, design_kind, noise_kind):
    """Return (design, model, data, noise). The noise is of about the size that decides stability."""
    while True:
        plant, model = random_cascade(rng)
        a, b = model.matrices()
        try:
            gain = gain_of_kind(rng, a, b, design_kind)
            with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
                design = replace(ck.StructuredLQR().synthesise(model), plant=plant, gain=gain)
        except (ValueError, ck.CascadeError):  # The plant that was drawn cannot be stabilised.
            continue
        decades = rng.uniform(-0.5, 2.5) if design_kind == "unstable" else rng.uniform(-3, 0.5)
        level = abs(1 - radius(a + b @ gain)) * 10**decades
        mix = np.array([[1, 0], [0, 1], [1, 1]])[rng.integers(3)]
        noise = ck.NoiseBound(*(level * mix[:, None] * rng.uniform(0.2, 1, (2, len(plant.measured)))))
        return design, model, random_log(rng, plant, model, gain, noise, noise_kind), noise


def decimated_case(rng, kind):
    """Return (design, model, data, noise) for a decimated log. The model is the true plant at the slower rate.

    The noise obeys its bound at the recorded rate. Only the last kind of DECIMATIONS leaves the proof's premises whole.
    """
    size, factor = 2 if "chain" in kind else 1, int(rng.integers(3, 12))
    _, fast = chain([([[rng.uniform(0.7, 0.99)]], [[rng.uniform(0.1, 0.5)]]) for _ in range(size)])
    plant = ck.Interconnection.series([ck.Subsystem(s.name, 1) for s in fast.stages], 1, sampled="sampled" in kind)
    step = np.linalg.matrix_power(np.vstack([np.hstack(fast.matrices()), np.eye(1, size + 1, size)]), factor)
    a, b = np.hsplit(step[:size], [size])
    level, steps = 10 ** rng.uniform(-4, -2), np.arange(50 * factor)
    if kind in ("input not held", "held, strict chain"):  # A sinusoid lets a wrong model fit the log exactly.
        inputs = np.sin(rng.uniform(0.5, 3) / factor * (steps - ("held," in kind) * (steps % factor)))[None]
    else:
        inputs = np.repeat(rng.choice([-1.0, 1.0], 50), factor)[None]
    noise = ck.NoiseBound(0, level) if "process" in kind else ck.NoiseBound(level)
    states = run(fast, np.zeros(size), inputs, np.repeat(-noise.process * inputs, size, axis=0))
    states += noise.measurement * rng.uniform(-1, 1, states.shape)
    logged = ck.DataSet(inputs, {s.name: states[s.rows] for s in plant.stages}, offset=False)[35 * factor :]
    model = chain([(a, b)])[1]
    gain = gain_of_kind(rng, a, b, rng.choice(["well damped", "unstable"]))
    with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
        design = replace(ck.StructuredLQR().synthesise(model), plant=plant, gain=gain)
        return design, model, logged.decimate(factor), noise


def unmarked(data):
    """Return the same samples with no memory of what was done to them."""
    (record,) = data.records
    return ck.DataSet(record.inputs, record.states, offset=data.offset)


def judge(design, model, data, noise):
    """Certify one case whose noise obeys its bound, and count what the true plant says of the result."""
    certificate = ck.certify(design, data, noise)
    a, b = model.matrices()
    loop = a + b @ design.gain
    points = np.exp(1j * np.append(np.linspace(0, np.pi, 50), np.angle(np.linalg.eigvals(loop))))
    peak = 1 / np.linalg.svd(points[:, None, None] * np.eye(len(a)) - loop, compute_uv=False).min()
    claimed = certificate.holds or certificate.noise_factor >= 1
    return Counter(
        trials=1,
        certified=int(certificate.holds),
        deceived=int(radius(loop) >= 1 and np.isfinite(certificate.loop_gain([0.0])).all()),
        wrong=int(claimed and (radius(loop) >= 1 or peak > certificate.energy_gain)),
        contradicted=int(certificate.contradicted),
    )


def soundness(trials, seed=0):
    """Return the counts of `judge` for each kind of design and of noise."""
    rng = np.random.default_rng(seed)
    return {
        (design, noise): sum((judge(*random_case(rng, design, noise)) for _ in range(trials)), Counter())
        for design in DESIGNS
        for noise in NOISES
    }


def decimated_soundness(trials, seed=0):
    """Return the counts of `judge` for each kind of decimation, and of wrong ones had the log been `unmarked`."""
    rng, counts = np.random.default_rng(seed), {kind: Counter() for kind in DECIMATIONS}
    for kind in DECIMATIONS:
        for _ in range(trials):
            design, model, data, noise = decimated_case(rng, kind)
            counts[kind] += judge(design, model, data, noise)
            counts[kind]["unmarked"] += judge(design, model, unmarked(data), noise)["wrong"]
    return counts


def chain_case(length, level, seed, synthesiser=None, samples=40):
    """Return (design, model, data) for the paper's chain."""
    plant, model = paper_chain(length)
    data = model.simulate(samples, measurement_noise=level, seed=seed)
    with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
        return (synthesiser or ck.Forwarding()).synthesise(plant, data), model, data


def print_reach(cases, seeds):
    header("synthesiser", "N", "noise", "stable", "certified", "median certifiable noise", "median time")
    for synthesiser, length, level in cases:
        found = []
        for seed in range(seeds):
            design, model, data = chain_case(length, level, seed, getattr(ck, synthesiser)())
            start = time.process_time()
            certificate = ck.certify(design, data, ck.NoiseBound(level))
            spent = time.process_time() - start
            found.append([stabilises(model, design.gain), certificate.holds, certificate.noise_factor, spent])
        (stable, certified), (factor, spent) = np.sum(found, axis=0)[:2], np.median(found, axis=0)[2:]
        shares = f"{stable:.0f}/{seeds}", f"{certified:.0f}/{seeds}"
        row(synthesiser, length, f"{level:.0e}", *shares, f"{factor * level:.1e}", f"{spent:.2f} s")


def print_contradictions(fractions, seeds):
    header("declared bound / true bound", "contradicted", "factor overshoots")
    cases = [chain_case(2, 1e-4, seed) for seed in range(seeds)]
    for fraction in fractions:
        noise = ck.NoiseBound(fraction * 1e-4)
        found = list(filter(None, (ck.certify(design, data, noise).contradiction for design, _, data in cases)))
        row(fraction, f"{len(found)}/{seeds}", sum(evidence.factor * fraction > 1 for evidence in found))


def print_added_data(seeds):
    header("added to the log", "median change in loop gain", "worst")
    cases = [chain_case(2, 2e-3, seed) for seed in range(seeds)]
    noise, rng = ck.NoiseBound(2e-3), np.random.default_rng(0)
    before = [1 - ck.certify(design, data, noise).margin for design, _, data in cases]
    for name, inputs in [
        ("400 samples at rest", np.zeros((4, 400))),
        ("400 samples of a tenth of the input", 0.1 * rng.standard_normal((4, 400))),
        ("400 samples of the same input", rng.standard_normal((4, 400))),
    ]:
        after = []
        for seed, (design, model, data) in enumerate(cases, start=seeds):
            more = model.simulate(inputs, measurement_noise=2e-3, feedback=design.gain, seed=seed)
            after.append(1 - ck.certify(design, ck.DataSet.combine([data, more]), noise).margin)
        change = np.divide(after, before) - 1
        row(name, f"{np.median(change):+.1%}", f"{change.max():+.1%}")


def print_soundness(trials):
    columns = "trials", "certified", "deceived", "wrong", "contradicted"
    header("true loop", "noise", *columns)
    counts = soundness(trials, seed=1)
    total = sum(counts.values(), Counter())
    for kinds, count in [*counts.items(), (("all", ""), total)]:
        row(*kinds, *(count[column] for column in columns))
    if total["wrong"] or total["contradicted"]:
        raise SystemExit("A certificate was wrong.")


def print_decimated(trials):
    header("decimated log", "trials", "certified", "wrong", "wrong if unmarked")
    for kind, count in decimated_soundness(trials, seed=1).items():
        row(kind, *(count[column] for column in ("trials", "certified", "wrong", "unmarked")))
        if count["wrong"]:
            raise SystemExit("A certificate was wrong.")


if __name__ == "__main__":
    if is_quick(__doc__):
        print_reach([("Forwarding", 2, 1e-4)], 1)
        print_contradictions([0.5], 1)
        print_decimated(1)
    else:
        print_soundness(80)
        print_decimated(20)
        print_reach([("Forwarding", 2, 1e-3), ("StructuredLQR", 2, 1e-3), ("StructuredLQR", 5, 1e-4)], 5)
        print_contradictions([1.0, 0.8, 0.5], 5)
        print_added_data(4)
