"""Describe the public surface of whichever cascadekit is imported.

Run as a script with the first release on the path, it wrote the files in promises/. They are never written again.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
from pathlib import Path

import control
import numpy as np

import cascadekit as ck
from cascadekit.cli import main
from cascadekit.extend import Strategy, Synthesiser

FOLDER = Path(__file__).parent / "promises"
MODULES = {
    "cascadekit": ck.__all__,
    "cascadekit.errors": [name for name in vars(ck.errors) if name.endswith(("Error", "Warning"))],
    "cascadekit.export": ["to_c", "to_mat"],
    "cascadekit.plotting": ["plot_fit", "plot_graph", "plot_margin", "plot_poles", "plot_response"],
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
    return found | {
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
    return names | {f"{command} {flag}": None for command in ("design", "inspect") for flag in flags(command)}


def steps(design, states, references):
    """Return the inputs that a new stepper gives."""
    stepper = design.stepper()
    return [stepper.step(x, r).tolist() for x, r in zip(states, references, strict=True)]


def _designs():
    plant, model, data = tanks()
    tracking = tanks(ck.InternalModel("track", ["h2"], [0.0, 0.4]))[0]
    shifted = {
        name: np.column_stack([x[:, 0], after]) + 3 for name in data.sizes for x, after in [data.transitions(name)]
    }
    absolute = ck.DataSet(data.inputs + 5, shifted, data.dt, offset=True)
    return {
        "tracking": ck.Forwarding(decay=0.95).synthesise(tracking, absolute).with_limits((2.0, 8.0)),
        "joint": ck.StructuredLQR(input_weight=3.0).synthesise(plant, absolute),
        "monolithic": ck.Monolithic().synthesise(plant, data),
        "published": ck.Forwarding.as_published(ck.RobustLMI()).synthesise(plant, data),
        "model_based": ck.Forwarding(decay=0.9).synthesise(model),
    }


def _write(name, content):
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    (FOLDER / name).write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    runs, rng = {}, np.random.default_rng(0)
    for kind, design in _designs().items():
        design.save(FOLDER / f"{kind}.json")
        swing = np.repeat([0.05, 3.0, 0.05], 6)[:, None] * rng.standard_normal((18, 3))
        states = (design.operating_point.state + swing).round(3).tolist()
        references = [None] * 4 + [[states[0][1]] if design.plant.internal_models else None] * 14
        runs[kind] = {"states": states, "references": references, "inputs": steps(design, states, references)}
    _write("steps.json", runs)
    _write("names.json", surface())
