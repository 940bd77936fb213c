"""Plants that the tests share."""

import control
import numpy as np
from chain import random_chain as random_chain
from chain import random_stage

import cascadekit as ck

# Ship heading (Källström and Åström) and the ARCH three-vehicle platoon, in continuous time.
SHIP = np.array([[-0.895, -0.286, 0], [-4.367, -0.918, 0], [0, 1, 0]]), np.array([[0.108], [-0.918], [0]])
PLATOON = (
    np.array(
        [
            [0, 1, 0, 0, 0, 0, 0, 0, 0],
            [0, 0, -1, 0, 0, 0, 0, 0, 0],
            [1.605, 4.868, -3.5754, 0, 0, 0, 0, 0, 0],
            [0, 0, 0, 0, 1, 0, 0, 0, 0],
            [0, 0, 1, 0, 0, -1, 0, 0, 0],
            [0, 0, 0, 1.1936, 3.6258, -3.2396, 0, 0, 0],
            [0, 0, 0, 0, 0, 0, 0, 1, 0],
            [0, 0, 0, 0, 0, 1, 0, 0, -1],
            [0.7132, 3.573, -0.0964, 0.8472, 3.2568, -0.0876, 1.2726, 3.072, -3.1356],
        ]
    ),
    np.eye(9)[:, [1]],
)
# The batch reactor of De Persis and Tesi, in discrete time. It is not a cascade.
REACTOR = (
    np.array(
        [
            [1.178, 0.001, 0.511, -0.403],
            [-0.051, 0.661, -0.011, 0.061],
            [0.076, 0.335, 0.56, 0.382],
            [0, 0.335, 0.089, 0.849],
        ]
    ),
    np.array([[0.004, -0.087], [0.467, 0.001], [0.213, -0.235], [0.213, -0.016]]),
)


def held(system, dt):
    """Return A and B of a continuous-time pair behind a zero-order hold."""
    a, b = system
    sampled = control.c2d(control.ss(a, b, np.eye(len(a)), 0), dt)
    return sampled.A, sampled.B


def log(a, b, sizes, samples, seed=0, *, noise=0.0, offset=0.0, sampled=False):
    """Simulate x⁺ = a x + b u + offset without cascadekit; return a chain of these sizes and its data."""
    rng = np.random.default_rng(seed)
    u, x = rng.standard_normal((b.shape[1], samples)), np.zeros((len(a), samples + 1))
    x[:, 0] = rng.standard_normal(len(a))
    for k in range(samples):
        x[:, k + 1] = a @ x[:, k] + b @ u[:, k] + offset
    x += rng.uniform(-noise, noise, x.shape)
    states = {f"s{i + 1}": rows for i, rows in enumerate(np.split(x, np.cumsum(sizes)[:-1]))}
    stages = [ck.Subsystem(name, len(rows)) for name, rows in states.items()]
    return ck.Interconnection.series(stages, len(u), sampled=sampled), ck.DataSet(u, states)


def radius(a, b, gain):
    return np.abs(np.linalg.eigvals(a + b @ gain)).max()


def random_graph(rng):
    """Return (plant, model) with a branch, a skipped stage, a partial coupling and an input that enters late."""
    sizes = {"a": 2, "b": 2, "c": 1, "d": 2}
    links = [("u", "a"), ("a", "b"), ("a[1]", "c"), ("v", "c"), ("b", "d"), ("c", "d"), ("a[0]", "d")]
    plant = ck.Interconnection([ck.Subsystem(*item) for item in sizes.items()], links, ["u", "v"])
    known = [
        ck.Subsystem.from_matrices(s.name, *random_stage(rng, s.size, len(s.hears), (0.5, 1.15))) for s in plant.stages
    ]
    return plant, ck.Interconnection(known, links, ["u", "v"])
