"""What designing for every plant that fits gains over designing for the best fit. Prints Markdown tables.

Every gain is judged on the true plant. `--quick` runs a few trials only.
"""

import time
import warnings

import numpy as np
from chain import chain, paper_chain, stabilises
from harness import header, is_quick, row
from scipy import linalg

import cascadekit as ck
from cascadekit.synthesis.robust_lqr import RobustLQR

FIRST_SEED = 10_000

# Van Waarde, Camlibel and Mesbahi, arXiv 2006.00870.
VAN_WAARDE = (
    np.array([[0.85, -0.038, -0.38], [0.735, 0.815, 1.594], [-0.664, 0.697, -0.064]]),
    np.array([[1.431, 0.705], [1.62, -1.129], [0.913, 0.369]]),
)
BALL = np.sqrt(0.05)
# Dean, Mania, Matni, Recht and Tu, "On the Sample Complexity of the Linear Quadratic Regulator".
DEAN = 1.01 * np.eye(3) + 0.01 * (np.eye(3, k=1) + np.eye(3, k=-1)), np.eye(3)
DEAN_WEIGHTS = {"state_weight": 1e-3, "input_weight": 1.0}


def states(a, b, first, inputs, noise):
    found = [first]
    for u, w in zip(inputs.T, noise.T, strict=True):
        found.append(a @ found[-1] + b @ u + w)
    return np.array(found).T


def van_waarde_case(seed, steps=20):
    """Return (plant, model, data), with process noise that is uniform in a ball."""
    rng = np.random.default_rng(seed)
    inputs, noise = rng.standard_normal((2, steps)), rng.standard_normal((3, steps))
    noise *= BALL * rng.random(steps) ** (1 / 3) / np.linalg.norm(noise, axis=0)
    logged = states(*VAN_WAARDE, rng.standard_normal(3), inputs, noise)
    return *chain([VAN_WAARDE]), ck.DataSet(inputs, {"s1": logged}, offset=False)


def dean_case(seed, records=60, steps=6):
    """Return (plant, model, data): short records from rest, with unit normal inputs and process noise."""
    inputs, noise = np.random.default_rng(seed).standard_normal((2, records, 3, steps))
    logged = [states(*DEAN, np.zeros(3), u, w) for u, w in zip(inputs, noise, strict=True)]
    return *chain([DEAN]), ck.DataSet(list(inputs), {"s1": logged}, offset=False)


def chain_case(length, level):
    """Return the function that gives (plant, model, data) of the paper's chain, with T = 40."""
    plant, model = paper_chain(length)
    return lambda seed: (plant, model, model.simulate(40, measurement_noise=level, seed=seed))


def dean_cost(gain):
    """Return the cost of `gain` on Dean's plant, over the least possible."""
    (a, b), q, r = DEAN, DEAN_WEIGHTS["state_weight"] * np.eye(3), np.eye(3)
    if np.abs(np.linalg.eigvals(a + b @ gain)).max() >= 1:
        return np.inf
    cost = linalg.solve_discrete_lyapunov((a + b @ gain).T, q + gain.T @ r @ gain)
    return np.trace(cost) / np.trace(linalg.solve_discrete_are(a, b, q, r))


def trials(visitor, case, seeds):
    """Yield (design, model, data, CPU time) for each seed on which the visitor gives a design."""
    for seed in seeds:
        plant, model, data = case(seed)
        start = time.process_time()
        try:
            with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
                design = visitor.synthesise(plant, data)
        except ck.CascadeError:
            continue
        yield design, model, data, time.process_time() - start


def print_statistical(cases, first=FIRST_SEED):
    header("plant", "synthesiser", "stabilised", "unstable with no warning", "median cost / optimum", "median time")
    for name, case, weights, count in cases:
        for visitor in ck.StructuredLQR(**weights), RobustLQR(**weights):
            found = list(trials(visitor, case, range(first, first + count)))
            failed = [design for design, model, *_ in found if not stabilises(model, design.gain)]
            costs = [dean_cost(design.gain) for design, *_ in found if case is dean_case]
            cost = f"{np.median(costs + [np.inf] * (count - len(found))):.2f}" if costs else ""
            silent, spent = sum(not design.warnings for design in failed), np.median([each[3] for each in found])
            row(name, visitor.label, f"{len(found) - len(failed)}/{count}", silent, cost, f"{spent:.2f} s")


def print_proved(cases, first=FIRST_SEED):
    header("plant", "synthesiser", "stabilised", "certified", "median margin", "median time")
    for name, case, noise, count in cases:
        for visitor in ck.StructuredLQR(), RobustLQR(noise=noise):
            found = list(trials(visitor, case, range(first, first + count)))
            stable = np.array([stabilises(model, design.gain) for design, model, *_ in found])
            margins = np.array([ck.certify(design, data, noise).margin for design, _, data, _ in found])
            shares, spent = (f"{n.sum()}/{count}" for n in (stable, margins > 0)), np.median([f[3] for f in found])
            row(name, visitor.label, *shares, f"{np.median(margins):.2f}", f"{spent:.2f} s")
            if (margins[~stable] > 0).any():
                raise SystemExit("A certificate was wrong.")


if __name__ == "__main__":
    quick = is_quick(__doc__)
    statistical = [("Dean", dean_case, DEAN_WEIGHTS, 300), ("chain, N = 5, noise 0.1", chain_case(5, 0.1), {}, 100)]
    proved = [
        ("Van Waarde", van_waarde_case, ck.NoiseBound(process=BALL), 60),
        ("chain, N = 2, noise 5e-3", chain_case(2, 5e-3), ck.NoiseBound(5e-3), 12),
    ]
    print_statistical([(*statistical[0][:3], 1)] if quick else statistical)
    print_proved([(*proved[0][:3], 1)] if quick else proved)
