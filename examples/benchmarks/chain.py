"""The paper's benchmark chain, random chains, and a test of stability that rounding error cannot fool."""

import flint
import numpy as np

import cascadekit as ck

# [A | B] of the odd and of the even stages (Mao, Williams, Mylvaganam and Scarciotti, numerical example).
ODD = np.array(
    [
        [0.7024, 0.1639, -0.5026, 0.1318, 0.1121, -0.0274, 0.1904, 0.0153],
        [-0.1507, 0.9198, 0.1836, -0.0095, 0.0921, -0.0322, 0.0756, -0.0028],
        [0.4880, 0.0151, 0.7407, 0.2593, 0.0439, 0.0033, -0.0406, -0.0165],
        [-0.1897, 0.1716, -0.1388, 0.7960, -0.0485, 0.0914, 0.0949, -0.0124],
    ]
)
EVEN = np.array(
    [
        [0.7426, -0.1530, 0.2112, 0.5858, -0.1977, -0.0318, -0.1206, -0.0121],
        [0.2451, 0.9275, 0.0160, -0.0617, 0.0034, -0.0272, 0.0927, 0.1312],
        [-0.3498, 0.0315, 0.9548, 0.0431, -0.3043, 0.0372, 0.1062, 0.0012],
        [-0.4782, 0.1994, -0.2835, 0.7992, -0.2300, -0.1325, -0.1445, 0.0127],
    ]
)


def chain(pairs):
    """Return the chain of these (A, B) pairs twice: with its dynamics unknown, and known."""
    known = [ck.Subsystem.from_matrices(f"s{i + 1}", a, b) for i, (a, b) in enumerate(pairs)]
    model = ck.Interconnection.series(known)
    unknown = [ck.Subsystem(subsystem.name, subsystem.size) for subsystem in known]
    return ck.Interconnection.series(unknown, len(model.inputs)), model


def paper_chain(length):
    """Return the paper's chain of `length` stages: (plant, model)."""
    return chain([np.hsplit(EVEN if i % 2 else ODD, 2) for i in range(length)])


def random_chain(rng, sizes, inputs=2, growth=(0.5, 1.15)):
    """Return (plant, model) of a chain whose stages have these sizes and spectral radii within `growth`."""
    return chain([random_stage(rng, size, heard, growth) for size, heard in zip(sizes, [inputs, *sizes], strict=False)])


def random_stage(rng, size, heard, growth):
    a = rng.standard_normal((size, size))
    a *= rng.uniform(*growth) / np.abs(np.linalg.eigvals(a)).max()
    return a, rng.standard_normal((size, heard)) / np.sqrt(heard)


def stabilises(model, gain):
    """Return whether A + B K is stable: by its eigenvalues if it is small, else by squaring in 200 bits."""
    a, b = model.matrices()
    if len(a) <= 48:
        return bool(np.abs(np.linalg.eigvals(a + b @ gain)).max() < 1)
    with flint.ctx.workprec(200):
        power = flint.arb_mat(a.tolist()) + flint.arb_mat(b.tolist()) * flint.arb_mat(gain.tolist())
        for count in range(1, 25):
            power = (power * power).mid()
            if count >= 10:
                bound = len(a) * max(abs(float(entry)) for entry in power.entries())
                if not 1 <= bound < 1e60:
                    return bound < 1
    return False
