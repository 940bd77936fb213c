"""Time and memory, as ratios to a reference that is measured in the same run."""

import tracemalloc
from functools import partial

import numpy as np
from chain import chain, paper_chain, stabilises
from harness import best_times, header, is_quick, rival, row
from scipy import linalg, stats

import cascadekit as ck


def report(case, ours, reference):
    row(case, f"{ours * 1e3:.0f} ms", f"{reference * 1e3:.0f} ms", f"{ours / reference:.3f}")


def against_rival(case, visitors, plant, model, samples, repeats):
    data = model.simulate(samples, seed=0)
    calls = [partial(visitor.synthesise, plant, data) for visitor in visitors]
    if not all(ck.verify(call(), model).stable for call in calls):
        raise SystemExit(f"A design for {case} is not stable.")
    *ours, theirs = best_times([*calls, partial(rival, data)], repeats)
    for visitor, seconds in zip(visitors, ours, strict=True):
        report(f"`{type(visitor).__name__}`, {case}", seconds, theirs)


def well_conditioned(length):
    """Return a chain of 4-state stages that pass their input on at full size; every 50th is unstable."""
    turns = stats.ortho_group.rvs(4, size=2 * length, random_state=0).reshape(length, 2, 4, 4)
    return chain([((1.02 if i % 50 == 49 else 0.02) * a, b) for i, (a, b) in enumerate(turns)])


def sylvester(size, repeats):
    rng = np.random.default_rng(0)
    a1, a2, b2, c1 = rng.standard_normal((4, size, size)) / np.sqrt(size)
    a1, a2 = 0.5 * a1 + 2 * np.eye(size), 0.8 * a2
    data = ck.Interconnection.series([ck.Subsystem.from_matrices("stage", a2, b2)]).simulate(2 * size, seed=1)
    calls = partial(ck.solve_sylvester, a1, c1, data), partial(linalg.solve_sylvester, a2, -a1, -b2 @ c1)
    exact = calls[1]()
    error = np.abs(calls[0]().theta - exact).max() / np.abs(exact).max()
    report(f"`solve_sylvester`, n₁ = n₂ = m = {size}, T = {2 * size}; error {error:.0e}", *best_times(calls, repeats))


def long_logs(longest):
    """Design from ever longer parts of a closed-loop record of the paper's chain, N = 5."""
    plant, model = paper_chain(5)
    feedback = ck.StructuredLQR().synthesise(model).gain
    header("noise", "T", "time", "time / time of the shortest", "peak memory / data")
    for noise in 0, 1e-3:
        whole, times = model.simulate(longest, feedback=feedback, measurement_noise=noise, seed=0), []
        for samples in longest // 4, longest // 2, longest:
            record = whole[:samples].records[0]

            def design(record=record):
                return ck.Forwarding().synthesise(plant, ck.DataSet(record.inputs, dict(record.states)))

            times.append(best_times([design], 2)[0])
            tracemalloc.start()
            if not stabilises(model, design().gain):
                raise SystemExit("A design from the long log is not stable.")
            peak = tracemalloc.get_traced_memory()[1] / (24 * 8 * samples)
            tracemalloc.stop()
            row(noise, samples, f"{times[-1]:.2f} s", f"{times[-1] / times[0]:.2f}", f"{peak:.2f}")


def main():
    short, long, size, samples, repeats = (4, 10, 20, 100, 1) if is_quick(__doc__) else (20, 200, 500, 10**6, 25)
    header("case", "ours", "reference", "ratio")
    visitors = [ck.Forwarding(), ck.StructuredLQR()]
    against_rival(f"the paper's chain, N = {short}", visitors, *paper_chain(short), 8, repeats)
    against_rival(f"a well-conditioned chain, N = {long}", visitors[:1], *well_conditioned(long), 20, 1)
    sylvester(size, min(repeats, 7))
    long_logs(samples)


if __name__ == "__main__":
    main()
