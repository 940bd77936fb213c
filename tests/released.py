"""Describe the public surface of whichever cascadekit is imported.

Run as a script with the second release on the path, it wrote the files in promises/second/. Those, and the first
release's in promises/, are never written again.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
from pathlib import Path

import control
import networkx as nx
import numpy as np

import cascadekit as ck
from cascadekit.cli import main
from cascadekit.extend import Strategy, Synthesiser

FOLDER = Path(__file__).parent / "promises"
SECOND = FOLDER / "second"
MODULES = {
    "cascadekit": ck.__all__,
    "cascadekit.errors": [name for name in vars(ck.errors) if name.endswith(("Error", "Warning"))],
    "cascadekit.export": ["to_c", "to_fmu", "to_mat"],
    "cascadekit.plotting": [
        f"plot_{what}" for what in ["fit", "gain", "graph", "margin", "poles", "response", "sensitivity", "steps"]
    ],
    "cascadekit.report": ["write_report"],
    "cascadekit.extend": ["Problem", "Stage", "StageGain", "StageProblem", "Strategy", "Synthesiser", "Visitor"],
    "cascadekit.synthesis.sylvester": ["is_informative"],
    "cascadekit.analysis.sylvester_error": ["encapsulated_noise", "solution_error", "error_bound"],
}
# Users are handed these, and do not build them.
HANDED = {"Design", "Problem", "Stage", "StageProblem"}


def tanks(*extra):
    """Return two tanks with unknown dynamics and then `extra`, the same with known ones, and a log."""
    stages = {"upper": ["h1"], "lower": ["h2", "h3"]}
    a, b = [[1.02, 0, 0], [0.3, 0.9, 0.2], [0, -0.2, 0.95]], [[0.5], [0.1], [0]]
    model = ck.Interconnection.from_matrices(a, b, stages, inputs=["pump"], dt=0.5)
    unknown = [ck.Subsystem(*stage) for stage in stages.items()]
    plant = ck.Interconnection.series([*unknown, *extra], ["pump"], sampled=True)
    return plant, model, model.simulate(60, measurement_noise=1e-5, seed=1)


def instances():
    """Return one of each kind of object that a user builds or is handed."""
    found = {}

    class Joint(Synthesiser):
        def solve(self, problem):
            found["Problem"] = problem
            return ck.StructuredLQR().solve(problem)

    class Staged(Strategy):
        def solve(self, problem):
            found["StageProblem"], found["StageGain"] = problem, ck.Riccati().solve(problem)
            return found["StageGain"]

    plant, model, data = tanks()
    Joint().synthesise(plant, data)
    design = ck.Forwarding(stage=Staged(), modes="all").synthesise(plant, data)
    check, study, diagnosis = ck.verify(design, model), ck.noise_study(design, model, data), ck.diagnose(plant, data)
    lag, tank = control.tf(0.2, [1, 1]), ck.DataSet([1.0, 0.0, 2.0], {"tank": [0.0, 1.0, 0.5, 2.25]})
    tuned, noisy = ck.Design.load(SECOND / "tune.json"), model.simulate(100, measurement_noise=1e-3, seed=1)
    graph = nx.DiGraph([("a", "b", {"gain": lag}), ("b", "a", {"gain": 2.0})])
    return found | {
        "design.observer": tuned.observer,
        "design.sensor_fits[0]": tuned.sensor_fits[0],
        "design.margins": tuned.margins,
        "data.records[0]": data.records[0],
        "certify(confidence)": ck.certify(design, noisy, confidence=0.9),
        "signal_gain()": ck.signal_gain(design, noisy, source="pump_d", target="h1"),
        "small_gain(graph)": ck.small_gain(graph),
        "Subsystem": model.subsystems[0],
        "InternalModel": ck.InternalModel("track", ["h2"]),
        "Interconnection": model,
        "Stage": model.stages[1],
        "DataSet": data,
        "Forwarding": ck.Forwarding(),
        "NoiseBound": ck.NoiseBound(1e-5),
        "Design": design,
        "design.stages[0]": design.stages[0],
        "design.stages[0].ranks": design.stages[0].ranks,
        "design.operating_point": design.operating_point,
        "design.robustness": design.robustness,
        "design.stepper()": design.stepper(),
        "verify()": check,
        "verify().small_gain": check.small_gain,
        "noise_study()": study,
        "noise_study().stages[0]": study.stages[0],
        "noise_study().loop": study.loop,
        "noise_study().iss": study.iss,
        "diagnose()": diagnosis,
        "diagnose().stages[0]": diagnosis.stages[0],
        "certify()": ck.certify(design, data, ck.NoiseBound(1e-5)),
        "certify().contradiction": ck.certify(design, data, ck.NoiseBound(1e-9)).contradiction,
        "small_gain()": ck.small_gain(lag, lag),
        "solve_sylvester()": ck.solve_sylvester([[1.0]], [[1.0]], tank),
    }


def arguments(function):
    """Return each argument as `name` or `name=default`, with `*` before those that go only by keyword."""
    listed = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in listed:
            listed.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        listed.append(stars + name + ("" if parameter.default is parameter.empty else f"={parameter.default!r}"))
    return listed


def flags(command):
    """Return the flags that the help of a command lists."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[\w-]+)", printed.getvalue(), re.MULTILINE)))


def surface():
    """Return the arguments of all that can be called, None for any other attribute, and the flags."""
    names = {}
    for module, exports in MODULES.items():
        for name in exports:
            value = getattr(importlib.import_module(module), name)
            is_error = isinstance(value, type) and issubclass(value, Exception)
            names[f"{module}:{name}"] = None if is_error or name in HANDED else arguments(value)
            if isinstance(value, type) and not is_error:
                methods = inspect.getmembers(value, inspect.isroutine)
                names |= {f"{name}:{key}": arguments(f) for key, f in methods if key[0] != "_" and callable(f)}
    for owner, instance in instances().items():
        for key in (key for key in dir(instance) if key[0] != "_" and not hasattr(tuple, key)):
            value = getattr(instance, key)
            names.setdefault(f"{owner}:{key}", arguments(value) if inspect.isroutine(value) else None)
    return names | {
        f"{command} {flag}": None for command in ("design", "example", "inspect", "tune") for flag in flags(command)
    }


def steps(design, states, references, manual=None):
    """Return the inputs that a new stepper gives, after a takeover from any `manual` inputs."""
    stepper = design.stepper()
    if manual is not None:
        stepper.reset(states[0], manual)
    return [stepper.step(x, r).tolist() for x, r in zip(states, references, strict=True)]


def _designs():
    def rig(width):
        a = [[0.7, 0, 0, 0], [0.3, 0.85, 0, 0], [0, 0.2, 0.8, 0], [0, 0, 0.1, 0.9]]
        b = np.array([[0.3, 0], [0, 0], [0, 0.2], [0, 0]])[:, :width]
        model = ck.Interconnection.from_matrices(a, b, {"s": ["flow", "h1", "mid", "h2"]}, inputs=["u", "v"][:width])
        log = model.simulate(ck.excitation(model, 600, hold=6, seed=0), measurement_noise=0.01, seed=0).records[0]
        levels = log.states["s"][[1, 3]] + [[10], [7]]
        return ck.DataSet(log.inputs + 5, outputs={"upper": levels[0], "lower": levels[1]}, dt=0.5, offset=True)

    stages = [ck.Subsystem("upper", outputs=["h1"]), ck.Subsystem("lower", outputs=["h2"])]
    chain, track = ck.Interconnection.series(stages, ["pump"]), ck.InternalModel("track", ["h2"])
    waves = ck.Interconnection.series([chain, ck.InternalModel("track", ["h2"], [0.0, 0.1])])
    links = [("pump", "upper"), ("upper", "lower"), ("valve", "lower"), ("pump", "lower")]
    wide = ck.Interconnection(stages, links, ["pump", "valve"])
    lag = ck.Subsystem.from_system(control.tf(2, [6, 5, 1]), name="lag", outputs=["h2"], delay=1.0)
    known = ck.Interconnection.series([lag, track], ["pump"], dt=0.5)
    whole, _, data = tanks(track)
    return {
        "tune": ck.tune(chain, rig(1)),
        "oscillators": ck.tune(waves, rig(1), limits=(3, 7)),
        "two_inputs": ck.tune(ck.Interconnection.series([wide, track]), rig(2), limits={"pump": (3, 7)}),
        "visitor": ck.Forwarding().synthesise(ck.Interconnection.series([chain, track]), rig(1)).with_limits((3, 7)),
        "regulator": ck.StructuredLQR().synthesise(chain, rig(1)),
        "known": ck.tune(known, limits=(-2, 2)),
        "known_visitor": ck.StructuredLQR().synthesise(known),
        "whole_state": ck.Forwarding().synthesise(whole, data).with_limits((-2, 2)),
    }


def _write(name, content):
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    (SECOND / name).write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    runs, rng = {}, np.random.default_rng(0)
    for kind, design in _designs().items():
        design.save(SECOND / f"{kind}.json")
        point = design.operating_point
        swing = np.repeat([0.05, 3.0, 0.05], 6)[:, None] * rng.standard_normal((18, len(point.state)))
        states = (point.state + swing).round(3).tolist()
        references = [None] * 4 + [[states[0][-1]] if design.plant.internal_models else None] * 14
        run = {"states": states, "references": references, "manual": (point.input + 0.3).round(3).tolist()}
        runs[kind] = run | {"inputs": steps(design, states, references), "taken_over": steps(design, **run)}
        runs[kind] |= {"radius": abs(design.poles[0]), "margins": str(design.margins)}
    _write("steps.json", runs)
    root = Path(ck.__file__).parents[1]
    manual = "".join(page.read_text(encoding="utf-8") for page in [root / "README.md", *root.glob("docs/**/*.md")])
    documented = {*re.findall(r"[`.](\w+)", manual), *ck.__all__}
    _write(
        "names.json",
        {key: value for key, value in surface().items() if " --" in key or key.split(":")[1] in documented},
    )
