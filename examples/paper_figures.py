"""Redraw the three figures of Mao, Williams, Mylvaganam and Scarciotti, and repeat their sweep over noise levels."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cascadekit as ck

sys.path.insert(0, str(Path(__file__).parent / "benchmarks"))
from chain import paper_chain, stabilises

EXACT = {"as published": ck.Forwarding.as_published(), "monolithic": ck.Monolithic(), "default": ck.Forwarding()}
NOISY = EXACT | {
    "as published": ck.Forwarding.as_published(ck.RobustLMI()),
    "monolithic": ck.Monolithic(stage=ck.RobustLMI()),
}
STYLES = {
    "as published": {"color": "tab:red"},
    "monolithic": {"color": "black", "linestyle": "--"},
    "default": {"color": "tab:blue", "linestyle": ":"},
}
NOISY_SAMPLES = 40


def attempt(synthesiser, length, samples, noise=0.0, seed=0):
    """Design from one experiment on the chain. Return the design, or None if it is refused; the model; the data."""
    plant, model = paper_chain(length)
    data = model.simulate(samples, measurement_noise=noise, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ck.CascadeWarning)  # The design keeps their text.
        try:
            return synthesiser.synthesise(plant, data), model, data
        except ck.CascadeError:
            return None, model, data


def fewest_samples(name, length):
    """Return the least T that stabilises the chain, from the lower bound up to twice that; or None."""
    least = ck.samples_needed(paper_chain(length)[0], monolithic=name == "monolithic")
    for samples in range(least, 2 * least + 1):
        design, model, _ = attempt(EXACT[name], length, samples)
        if design is not None and stabilises(model, design.gain):
            return samples
    return None


def samples_figure(longest):
    """Figure 1: the samples that each method needs, up to the first chain that it fails on."""
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, marker in zip(EXACT, "os.", strict=True):
        found = {}
        for length in range(2, longest[name] + 1):
            if (samples := fewest_samples(name, length)) is None:
                break
            found[length] = samples
        print(f"{name}: tried up to N = {length}; T for each N that was stabilised: {found}", flush=True)
        label = f"{name} (tried up to N = {length})"
        axes.plot(list(found), list(found.values()), marker=marker, label=label, **STYLES[name])
    axes.set(xlabel="stages N", ylabel="samples T", ylim=(0, None), title="Samples needed, from exact data")
    axes.locator_params(integer=True)
    axes.legend()
    return figure


def response_figure(synthesisers, length, stage, noise, steps):
    """Figures 2 and 3: one stage's states in closed loop. The noise is in the record and in the loop."""
    figure = Figure(figsize=(6.4, 4.0), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True)
    for name, synthesiser in synthesisers.items():
        least = ck.samples_needed(paper_chain(length)[0], monolithic=name == "monolithic")
        design, model, _ = attempt(synthesiser, length, NOISY_SAMPLES if noise else least, noise)
        if design is None:
            print(f"{name}: no design for N = {length} at noise {noise:g}")
            continue
        (a, b), rng = model.matrices(), np.random.default_rng(1)
        x = [rng.standard_normal(len(a))]
        for _ in range(steps):
            x.append(a @ x[-1] + b @ design.gain @ (x[-1] + rng.uniform(-noise, noise, len(a))))
        states = np.transpose(x)[model.stages[stage - 1].rows]
        print(f"{name}: N = {length}, noise {noise:g}: stage {stage} peaks at {abs(states).max():.3g}")
        for index, (axes, state) in enumerate(zip(grid.flat, states, strict=True), start=1):
            axes.plot(state, label=name, linewidth=1.1, **STYLES[name])
            axes.set_ylabel(f"$x_{{{stage},{index}}}$")
    figure.suptitle(f"Stage {stage} of {length}, " + (f"with noise within ±{noise:g}" if noise else "from exact data"))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    for axes in grid[1]:
        axes.set_xlabel("step k")
    return figure


def noise_row(name, noise, seeds):
    """Return one method's counts over the seeds at one noise level, and the medians of ‖ΔΥ‖ and its bound."""
    trials = (attempt(NOISY[name], 2, NOISY_SAMPLES, noise, seed) for seed in range(seeds))
    studies = [(trial[0], ck.noise_study(*trial)) for trial in trials if trial[0] is not None]
    stable = sum(study.stable for _, study in studies)
    unwarned = sum(not study.stable and not design.warnings for design, study in studies)
    snr = sum(all(stage.snr_holds for stage in study.stages) for _, study in studies)
    row = [stable, seeds - len(studies), unwarned, "-" if name == "default" else snr]
    if name == "monolithic" or not studies:
        return row + ["-"] * 4
    tests, last = [study.small_gain for _, study in studies], [study.stages[1] for _, study in studies]
    errors = [
        (np.linalg.norm(stage.transform_error, 2), stage.transform_bound) for stage in last if stage.G is not None
    ]
    passed = sum(test.blockwise_gain < 1 for test in tests), sum(test.holds for test in tests)
    return [*row, *passed, *(f"{median:.2g}" for median in np.median(errors, axis=0))]


def noise_sweep(powers, seeds):
    """Print, as a Markdown table, how each method fares on two stages at the noise levels 10^-power."""
    header = "method, noise, stabilised, refused, failed unwarned, SNR met, paper's small gain, either, ‖ΔΥ‖, bound"
    print(f"\nOut of {seeds}, for N = 2 and T = {NOISY_SAMPLES}:\n\n| {header.replace(',', ' |')} |\n{'|---' * 10}|")
    for name in NOISY:
        for power in powers:
            print(f"| {name}", f"1e-{power}", *noise_row(name, 10.0**-power, seeds), sep=" | ", end=" |\n", flush=True)


def small_gain_reach(lengths):
    """Print both loop gains of the small-gain test, for default designs from eight exact samples."""
    for length in lengths:
        design, model, _ = attempt(EXACT["default"], length, 8)
        test = ck.verify(design, model).small_gain
        print(f"N = {length}: loop gain {test.blockwise_gain:.1g} block by block, {test.joint_gain:.1g} jointly")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the pictures (default: out)")
    parser.add_argument("--quick", action="store_true", help="short chains, two noise levels and one seed")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # The monolithic LMI is stopped early because its solve time grows steeply.
    longest = dict.fromkeys(EXACT, 3) if options.quick else {"as published": 30, "monolithic": 7, "default": 30}
    length = 3 if options.quick else 5
    figures = {
        "samples": samples_figure(longest),
        "response": response_figure(EXACT, length, stage=length, noise=0.0, steps=150),
        "noisy_response": response_figure(NOISY, 2, stage=1, noise=1e-3, steps=100),
    }
    for name, figure in figures.items():
        figure.savefig(options.out / f"paper_{name}.png", dpi=100)
    small_gain_reach([2] if options.quick else [2, 5, 8, 11, 18, 22])
    noise_sweep(*(([5, 3], 1) if options.quick else (range(8, 0, -1), 20)))


if __name__ == "__main__":
    main()
