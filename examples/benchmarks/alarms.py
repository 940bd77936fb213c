"""How often the warnings miss an unstable design, and how often they cry wolf, on random chains."""

import numpy as np
from chain import random_chain
from harness import header, is_quick, row, trial

import cascadekit as ck


def outcomes(lengths, spare, measurement, process, seeds):
    """Try both visitors on chains of 1 to 4 states a stage, 1 to 3 inputs, and spectral radii of 0.5 to 1.3."""
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        sizes = rng.integers(1, 5, rng.integers(*lengths, endpoint=True)).tolist()
        plant, model = random_chain(rng, sizes, int(rng.integers(1, 4)), growth=(0.5, 1.3))
        samples = ck.samples_needed(plant) + spare
        data = model.simulate(samples, measurement_noise=measurement, process_noise=process, seed=rng)
        yield from (trial(visitor, plant, model, data) for visitor in (ck.Forwarding(), ck.StructuredLQR()))


def main():
    cases = [
        ((1, 5), 0, 0, 0, 500),
        ((6, 25), 0, 0, 0, 150),
        ((26, 40), 0, 0, 0, 40),
        ((2, 5), 30, 0.01, 0, 200),
        ((2, 5), 30, 0.1, 0, 200),
        ((2, 5), 30, 0, 0.1, 200),
        ((2, 5), 30, 0.1, 0.1, 200),
        ((2, 5), 4, 0.01, 0, 200),
    ]
    if is_quick(__doc__):
        cases = [((1, 5), 0, 0, 0, 3), ((2, 3), 30, 0.1, 0, 2)]
    header(
        "stages",
        "spare samples",
        "measurement noise",
        "process noise",
        "refused",
        "unstable, warned",
        "unstable, missed",
        "stable, warned",
        "stable, silent",
    )
    for case in cases:
        results = list(outcomes(*case))
        kinds = [(result.stable, result.warned) for result in results if result.returned]
        counts = [kinds.count(kind) for kind in ((False, True), (False, False), (True, True), (True, False))]
        row("{} to {}".format(*case[0]), *case[1:4], len(results) - len(kinds), *counts)


if __name__ == "__main__":
    main()
