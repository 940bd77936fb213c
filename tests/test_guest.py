"""The library inside another program: threads, consoles, copies, and the settings that a process shares."""

import ast
import copy
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import control
import cvxopt.solvers
import flint
import networkx as nx
import numpy as np
import pytest
from chain import paper_chain, stabilises
from lags import ONE, lag, log, noisy, respond, steps
from threadpoolctl import threadpool_info, threadpool_limits

import cascadekit as ck
from cascadekit.extend import Synthesiser


def sensor_log(seed):
    inputs = steps(200, seed=seed)
    return log(inputs, noisy(respond(lag(0.8), inputs), seed=seed))


@pytest.fixture(scope="module")
def results():
    """One of each thing that a user can be handed, with its lazy attributes read."""
    plant, model = paper_chain(2)
    data = model.simulate(40, measurement_noise=1e-6, seed=0)
    design = ck.Forwarding(stage=ck.RobustLMI()).synthesise(plant, data)
    check, study, diagnosis = ck.verify(design, model), ck.noise_study(design, model, data), ck.diagnose(plant, data)
    solution = ck.solve_sylvester([[3.0]], np.ones((4, 1)), paper_chain(1)[1].simulate(20, seed=0))
    assert design.poles.size
    system, sensed = control.tf(0.2, [1, 1]), sensor_log(0)
    tuned, gain = ck.tune(ONE, sensed, limits=(-2, 2)), ck.signal_gain(ONE, sensed, source=ONE.inputs[0], target="y")
    return {
        "model": model,
        "subsystem": model.subsystems[0],
        "stage": model.stages[1],
        "data": data,
        "design": design,
        "limited design": design.with_limits((-1e3, 1e3)),
        "fitted model": design.model,
        "record": design.stages[1],
        "operating point": design.operating_point,
        "verification": check,
        "stage small gain": check.small_gain,
        "study": study,
        "stage noise": study.stages[1],
        "loop": study.loop,
        "diagnosis": diagnosis,
        "stage diagnosis": diagnosis.stages[0],
        "certificate": ck.certify(design, data, ck.NoiseBound(1e-6)),
        "no certificate": ck.certify(design, data, ck.NoiseBound(0.1)),
        "solution": solution,
        "small gain": ck.small_gain(system, system),
        "tuned design": tuned,
        "margins": tuned.margins,
        "tuned verification": ck.verify(tuned, tuned.realisation),
        "confidence certificate": ck.certify(tuned, sensed, confidence=0.99),
        "signal gain": gain,
        "graph small gain": ck.small_gain(nx.DiGraph([("u", "y", {"gain": gain}), ("y", "u", {"gain": 0.5})])),
        "sensor diagnosis": ck.diagnose(ONE, sensed),
    }


def test_every_result_prints_in_ascii(results):
    assert [name for name, result in results.items() if not f"{result} {result!r}".isascii()] == []


def test_no_message_in_the_source_needs_more_than_ascii():
    """Docstrings keep their symbols, as do pictures and pages. Readers know the spellings of units."""
    package, faults = Path(ck.__file__).parent, set()
    for path in package.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        if any(isinstance(text, str) and " " in text and not text.isascii() for text in texts):
            faults.add(path.relative_to(package).as_posix())
    assert {
        fault for fault in faults if not fault.startswith(("plotting/", "report", "data/readers/", "data/time_units"))
    } == set()


def arrays_within(value, seen):
    if isinstance(value, np.ndarray):
        yield value
    elif id(value) not in seen:
        seen.add(id(value))
        items = vars(value) if type(value).__module__.startswith("cascadekit") and hasattr(value, "__dict__") else value
        if isinstance(items, dict | list | tuple):
            for item in items.values() if isinstance(items, dict) else items:
                yield from arrays_within(item, seen)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_copies_keep_their_arrays_read_only(results, duplicate):
    found = {name: list(arrays_within(duplicate(result), set())) for name, result in results.items()}
    assert len(found["design"]) > 10
    assert [name for name, arrays in found.items() if any(array.flags.writeable for array in arrays)] == []


def test_high_precision_neither_reads_nor_sets_that_of_flint():
    model = paper_chain(40)[1]
    design = ck.StructuredLQR().synthesise(model)
    assert stabilises(model, design.gain)
    seen = set()
    with flint.ctx.workprec(8), ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(ck.verify, design, model) for _ in range(2)]
        while not all(job.done() for job in jobs):
            seen.add(flint.ctx.prec)
            threading.Event().wait(0.01)
    assert seen == {8}
    assert all(job.result().stable for job in jobs)


def test_the_lmi_neither_reads_nor_changes_the_settings_of_cvxopt(monkeypatch):
    model, synthesiser = paper_chain(2)[1], ck.Forwarding(stage=ck.LMI())
    alone = synthesiser.synthesise(model).gain
    monkeypatch.setitem(cvxopt.solvers.options, "maxiters", 1)
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(design.gain, alone) for design in pool.map(synthesiser.synthesise, [model] * 3))
    assert cvxopt.solvers.options == {"maxiters": 1}


def test_threads_give_the_serial_results_and_leave_the_process_as_it_was(tmp_path):
    def job(seed):
        (record,), path = sensor_log(seed).records, tmp_path / f"{seed}.csv"
        np.savetxt(path, np.c_[record.inputs[0], record.states["s"][0, :-1]], delimiter=",", header="u,y", comments="")
        data = ck.DataSet.from_file(path, ["u"], outputs={"s": ["y"]}, dt=1.0)
        design = ck.tune(ONE, data)
        return [*design.gain.flat, ck.certify(design, data).margin, ck.verify(design, design.model).radius]

    with threadpool_limits(1, "blas"):
        serial, before = [job(1), job(2)], (list(warnings.filters), np.geterr())
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(job, [1, 2])) == serial
    assert (warnings.filters, np.geterr()) == before


def test_warnings_point_at_the_line_of_the_caller():
    plant, model = paper_chain(1)
    with pytest.warns(ck.CascadeWarning) as caught:
        ck.RobustLQR(noise=ck.NoiseBound(1e-3)).synthesise(plant, model.simulate(12, measurement_noise=0.5, seed=0))
    assert len(caught) > 1
    assert {warning.filename for warning in caught} == {__file__}


def test_blas_is_limited_only_while_no_other_thread_is_at_work():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    class Watching(Synthesiser):
        def solve(self, problem):
            during.append(threads())
            return ck.StructuredLQR().solve(problem)

    model, during = paper_chain(2)[1], []
    with threadpool_limits(2, "blas"):
        before = threads()
        Watching().synthesise(model)
        assert threads() == before
        with ThreadPoolExecutor(1) as pool:
            pool.submit(Watching().synthesise, model).result()
            Watching().synthesise(model)
    assert during == [{1}, before, before]
