"""How long a CSV log takes to become a DataSet, and how much memory, against pandas.read_csv on the same file."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import header, is_quick, row

import cascadekit as ck

KINDS = ("4 decimals", "17 digits", "jittered time", "decimal commas", "ISO dates")


def write(path, kind, rows):
    """Write a log of a time and three signals, and return the options that pandas needs for it."""
    rng = np.random.default_rng(0)
    stamps = 0.01 * (np.arange(rows) + (kind == "jittered time") * rng.uniform(-0.05, 0.05, rows))
    if kind == "ISO dates":
        stamps = (np.datetime64("2024-03-05", "ms") + 10 * np.arange(rows)).astype(str)
    frame = pd.DataFrame({"t": stamps, **{name: rng.normal(size=rows) for name in "uab"}})
    notation = {"sep": ";", "decimal": ","} if kind == "decimal commas" else {}
    (frame if kind == "17 digits" else frame.round(4)).to_csv(path, index=False, **notation)
    return {"parse_dates": ["t"]} if kind == "ISO dates" else notation


def best_times(calls, repeats):
    """Return the least CPU time and the least wall time of each call. pandas may use several cores."""
    times = np.zeros((repeats, len(calls), 2))
    for turn in range(repeats):
        for index, call in enumerate(calls):
            start = np.array([time.process_time(), time.perf_counter()])
            call()
            times[turn, index] = np.array([time.process_time(), time.perf_counter()]) - start
    return times.min(axis=0)


def peak_megabytes(call):
    """Return how far `call` raises the peak resident memory of a new process. Only Linux tells."""
    if not Path("/proc/self/status").exists():
        return float("nan")
    script = (
        "import pandas as pd, re; from cascadekit import DataSet\n"
        "peak = lambda: int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])\n"
        f"before = peak(); {call}; print(peak() - before)"
    )
    return int(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) / 1024


def measure(path, kind, rows, repeats):
    options, columns = write(path, kind, rows), (["u"], {"s": ["a", "b"]}, "t")
    assert ck.DataSet.from_file(path, *columns).samples == rows - 1
    calls = [lambda: ck.DataSet.from_file(path, *columns), lambda: pd.read_csv(path, **options)]
    ours, theirs = best_times(calls, repeats)
    scripts = f"DataSet.from_file({path!r}, *{columns})", f"pd.read_csv({path!r}, **{options})"
    peaks = [f"{peak_megabytes(script):.0f}" for script in scripts]
    row(f"{rows:,}", kind, f"{ours[0]:.2f}", *(f"{ratio:.2f}" for ratio in ours / theirs), *peaks)


def main():
    quick = is_quick(__doc__)
    cases = [(KINDS[0], 20_000)] if quick else [*((kind, 10**6) for kind in KINDS), (KINDS[0], 10**7)]
    print(f"pandas {pd.__version__}")
    header("rows", "file", "CPU (s)", "CPU / pandas", "wall / pandas", "peak (MB)", "pandas' peak (MB)")
    with tempfile.TemporaryDirectory() as folder:
        for kind, rows in cases:
            measure(str(Path(folder, "log.csv")), kind, rows, 1 if quick else 5)


if __name__ == "__main__":
    main()
