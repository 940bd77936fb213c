"""How long a chain, and how much noise, each method bears with its default settings."""

from chain import paper_chain
from harness import header, is_quick, row, trial

import cascadekit as ck

METHODS = {"`Forwarding`": ck.Forwarding(), "`StructuredLQR`": ck.StructuredLQR(), "rival": None}


def outcomes(visitor, length, samples, noise, seeds):
    plant, model = paper_chain(length)
    records = (model.simulate(samples, measurement_noise=noise, seed=seed) for seed in range(seeds))
    return [trial(visitor, plant, model, data) for data in records]


def cell(results):
    warned = sum(result.warned for result in results)
    return f"{sum(result.stable for result in results)}/{len(results)}" + (f" ({warned} warned)" if warned else "")


def silently_wrong(results):
    return sum(result.returned and not result.stable and not result.warned for result in results)


def compare(cases):
    header("N", "T", "ε", *METHODS, "unstable with no warning: ours", "rival")
    for *case, seeds in cases:
        *ours, theirs = (outcomes(visitor, *case, seeds) for visitor in METHODS.values())
        row(*case, *map(cell, [*ours, theirs]), sum(map(silently_wrong, ours)), silently_wrong(theirs))


def inequalities(cases):
    header("method", "N", "T", "ε", "stabilised")
    for name, visitor, *case in cases:
        row(f"`{name}`", *case[:3], cell(outcomes(visitor, *case)))


def main():
    lmi, robust = ck.Forwarding(stage=ck.LMI()), ck.Forwarding(stage=ck.RobustLMI())
    if is_quick(__doc__):
        compare([(5, 8, 0, 2), (2, 40, 0.1, 2)])
        inequalities([("Forwarding(stage=LMI())", lmi, 2, 8, 0, 1)])
        return
    compare([(length, 8, 0, 20) for length in (5, 11, 22, 26, 28)] + [(n, 8, 0, 10) for n in (34, 40, 44, 48, 52, 56)])
    compare([(2, 40, 0.1, 100), (5, 40, 0.01, 100), (5, 40, 0.1, 100), (8, 40, 0.01, 50)])
    inequalities(
        [
            ("Forwarding(stage=LMI())", lmi, 11, 8, 0, 50),
            ("Forwarding(stage=LMI())", lmi, 2, 300, 0, 50),
            ("Forwarding(stage=RobustLMI())", robust, 2, 40, 1e-3, 50),
            ("Monolithic()", ck.Monolithic(), 5, 24, 0, 20),
        ]
    )


if __name__ == "__main__":
    main()
