"""What the benchmarks share: the rival, one trial's outcome, and Markdown tables."""

import argparse
import itertools
import time
import warnings
from dataclasses import dataclass

import numpy as np
from chain import stabilises
from scipy import linalg

import cascadekit as ck


def is_quick(description):
    """Parse the command line, and return whether only a token run is wanted."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few seconds on small cases, to see that it runs")
    return parser.parse_args().quick


def rival(data):
    """Return the gain that an engineer gets today: least squares for each stage, then scipy's Riccati solver."""
    size, width = sum(data.sizes.values()), data.n_inputs
    whole, heard, start = np.zeros((size, width + size)), data.inputs, 0
    for name in data.sizes:
        before, after = data.transitions(name)
        rows = slice(start, start + len(before))
        columns = slice(width + start - len(heard), width + rows.stop)
        whole[rows, columns] = np.linalg.lstsq(np.vstack([heard, before]).T, after.T)[0].T
        heard, start = before, rows.stop
    b, a = np.hsplit(whole, [width])
    cost = linalg.solve_discrete_are(a, b, np.eye(size), np.eye(width))
    return -np.linalg.solve(np.eye(width) + b.T @ cost @ b, b.T @ cost @ a)


@dataclass
class Outcome:
    """Whether a gain came back and stabilised the true plant, and whether it came with a warning."""

    returned: bool
    stable: bool = False
    warned: bool = False


def trial(visitor, plant, model, data):
    """Run one of our visitors, or the rival if `visitor` is None."""
    refusals = ValueError if visitor is None else ck.CascadeError
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            gain = rival(data) if visitor is None else visitor.synthesise(plant, data).gain
        except refusals:
            return Outcome(returned=False)
    warned = any(issubclass(warning.category, ck.CascadeWarning) for warning in caught)
    return Outcome(True, bool(np.isfinite(gain).all()) and stabilises(model, gain), warned)


def best_times(calls, repeats):
    """Return the least wall time of each call. They take turns, so that all meet the same load."""
    times = np.zeros((repeats, len(calls)))
    for turn, (index, call) in itertools.product(range(repeats), enumerate(calls)):
        start = time.perf_counter()
        call()
        times[turn, index] = time.perf_counter() - start
    return times.min(axis=0)


def header(*cells):
    """Start a Markdown table."""
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells):
    """Print one row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
