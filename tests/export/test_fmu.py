"""The FMU, run by FMPy against the stepper and against the rules of FMI 2.0."""

import ctypes
import shutil
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy import fmi2
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose
from observers import REST, fed, lqg, run, tanks

import cascadekit as ck
from cascadekit.export import to_fmu

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler on the PATH")

DT = 0.1
DESIGN = lqg(tanks(dt=DT), ["h2"], [0.0, 0.4], point=REST).with_limits((5, 7))
SIGNALS = [10.2, 7.4, 7.6]


class Unit:
    """An instance that is addressed by the variables' names, and keeps what it logs."""

    def __init__(self, folder, start=0.0, stop=None, initialise=True, **changes):
        described = fmpy.read_model_description(folder)
        identity = {"guid": described.guid, "modelIdentifier": described.coSimulation.modelIdentifier}
        self.fmu = fmi2.FMU2Slave(unzipDirectory=folder, instanceName="100%s", **identity | changes)
        self.places = {variable.name: variable.valueReference for variable in described.modelVariables}
        self.time, self.logged, callbacks = start, [], fmi2.fmi2CallbackFunctions()
        callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(lambda *words: self.logged.append(words[-1].decode()))
        self.instantiate(callbacks=callbacks)
        if initialise:
            self.setupExperiment(startTime=start, stopTime=stop)
            self.enterInitializationMode()
            self.exitInitializationMode()

    def __getattr__(self, name):
        return getattr(self.fmu, name)

    def step(self, sensors, reference, size=DT):
        self.setReal([self.places[name] for name in ("h1", "h2", "h2_ref")], [*sensors, reference])
        self.doStep(self.time, size)
        self.time += size
        return np.array(self.getReal([self.places["pump"]]))

    def manual(self, on, pump=0.0):
        self.setBoolean([self.places["manual"]], [on])
        self.setReal([self.places["pump_manual"]], [pump])


def unpacked(design, folder, file="tanks-1.fmu"):
    to_fmu(design, folder / file)
    assert validate_fmu(str(folder / file)) == []
    return fmpy.extract(folder / file, folder / "unpacked")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return unpacked(DESIGN, tmp_path_factory.mktemp("fmu"))


def test_two_instances_each_close_the_loop_as_the_stepper_does(folder):
    references, other = np.repeat([15.0, 8.0], 200), Unit(folder)
    unit = Unit(folder, start=1e5)

    def step(sensors, reference):
        other.step(sensors[::-1], -reference)
        return unit.step(sensors, reference)

    ours, theirs = (run(each, tanks(4, gain=1.1), references, load=0.2) for each in (step, DESIGN.stepper().step))
    assert_allclose(np.hstack(ours), np.hstack(theirs), rtol=0, atol=1e-9)
    assert (ours[1].min(), ours[1].max(), unit.logged) == (5, 7, [])


def test_fmpy_simulates_it_from_the_operating_point(folder):
    result, stepper = (
        fmpy.simulate_fmu(folder, stop_time=2.0, output_interval=DT, start_values={"h2_ref": 7.6}),
        DESIGN.stepper(),
    )
    assert_allclose(result["pump"], [6, *(stepper.step(REST.state, 7.6)[0] for _ in range(20))], atol=1e-9)


@pytest.mark.parametrize(
    "sizes", [[DT / 7] * 300, [3 * DT] * 30, [2.5 * DT] * 30, np.random.default_rng(0).exponential(DT, 200)]
)
def test_samples_keep_their_own_clock_whatever_the_communication_step(folder, sizes):
    unit, stepper, taken = Unit(folder, start=-3.33), DESIGN.stepper(), 0
    for index, (size, end) in enumerate(zip(sizes, np.cumsum(sizes), strict=True)):
        sensors = REST.state + 0.02 * np.sin(index)
        while taken * DT < end - 1e-9:
            expected, taken = stepper.step(sensors, 7.51), taken + 1
        assert_allclose(unit.step(sensors, 7.51, size), expected, rtol=0, atol=1e-9)
    assert unit.logged == []


def test_manual_control_is_followed_and_taken_over(folder):
    unit, stepper = Unit(folder, initialise=False), DESIGN.stepper()
    unit.setupExperiment()
    unit.enterInitializationMode()
    unit.manual(True, 6.6)
    assert unit.getReal([unit.places["pump"]]) == [6.6]
    unit.exitInitializationMode()
    for pump in 6.6, 5.5:
        unit.manual(True, pump)
        stepper.track(SIGNALS[:2], [pump])
        assert unit.step(SIGNALS[:2], 8.0) == pump
        unit.manual(False)
        expected = [stepper.step(SIGNALS[:2], 8.0) for _ in range(20)]
        assert_allclose([unit.step(SIGNALS[:2], 8.0) for _ in range(20)], expected, atol=1e-9)


def test_a_state_is_restored_here_and_in_another_instance(folder):
    def onwards(unit):
        unit.time = 2.3 * DT
        return [unit.step(SIGNALS[:2], 7.6, 0.4 * DT).item() for _ in range(20)]

    unit, other = Unit(folder), Unit(folder)
    unit.step(SIGNALS[:2], 7.7, 2.3 * DT)
    saved = unit.getFMUstate()
    serial, first = unit.serializeFMUstate(saved), onwards(unit)
    unit.setFMUstate(saved)
    other.setFMUstate(copied := other.deSerializeFMUstate(serial))
    assert other.getReal([other.places["h2_ref"]]) == [7.7]
    assert onwards(unit) == onwards(other) == first
    assert unit.logged == other.logged == []
    for damaged in serial[:-1], b"?" + serial[1:]:
        with pytest.raises(FMICallException):
            other.deSerializeFMUstate(damaged)
    other.setFMUstate(copied)
    assert onwards(other) == first
    unit.freeFMUstate(saved)
    assert saved.value is None


MISUSES = {
    "initialising twice": lambda unit: unit.enterInitializationMode(),
    "a late experiment": lambda unit: unit.setupExperiment(),
    "no step": lambda unit: unit.doStep(0.0, 0.0),
    "a step back": lambda unit: unit.doStep(0.0, -DT),
    "a step of NaN": lambda unit: unit.doStep(0.0, np.nan),
    "past the stop time": lambda unit: unit.doStep(0.0, 1.01),
    "setting an output": lambda unit: unit.setReal([unit.places["pump"]], [1.0]),
    "an unknown reference": lambda unit: unit.getReal([99]),
    "the wrong type": lambda unit: unit.getBoolean([0]),
    "an integer": lambda unit: unit.getInteger([0]),
    "a step after the end": lambda unit: (unit.terminate(), unit.doStep(0.0, DT)),
    "a step before the start": lambda unit: (unit.reset(), unit.doStep(0.0, DT)),
    "cancelling": lambda unit: unit.cancelStep(),
}


@pytest.mark.parametrize("misuse", MISUSES)
def test_a_call_against_the_rules_is_an_error_until_the_unit_is_reset(folder, misuse):
    unit = Unit(folder, stop=1.0)
    with pytest.raises(FMICallException):
        MISUSES[misuse](unit)
    assert len(unit.logged) == 1
    with pytest.raises(FMICallException):
        unit.doStep(0.0, DT)
    unit.reset()
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    assert_allclose(unit.step(SIGNALS[:2], 7.6), DESIGN.stepper().step(SIGNALS[:2], 7.6))
    assert unit.getRealStatus(ctypes.c_int(fmi2.fmi2LastSuccessfulTime)) == DT


def test_another_guid_is_refused(folder):
    with pytest.raises(Exception, match="instantiate"):
        Unit(folder, guid="{other}")


def test_a_signal_that_is_not_finite_holds_the_outputs_with_a_warning(folder):
    unit, stepper = Unit(folder), DESIGN.stepper()
    first = unit.step(SIGNALS[:2], 7.6)
    assert unit.step([np.nan, 7.4], 7.6) == first
    assert "loop is open" in unit.logged[0]
    assert_allclose(unit.step(SIGNALS[:2], 7.6), [stepper.step(SIGNALS[:2], 7.6) for _ in range(2)][1])


def test_manual_wins_over_a_dead_sensor(folder):
    unit = Unit(folder)
    assert unit.step([0.0, 0.0], 20.0) == 7
    for pump, expected in (5.2, 5.2), (np.inf, 5.2), (0.0, 5.0):
        unit.manual(True, pump)
        assert unit.step([np.nan, 7.4], np.nan) == expected
    assert len(unit.logged) == 3
    unit.manual(False)
    assert unit.step(SIGNALS[:2], 7.6) == 5


@pytest.mark.parametrize(("size", "stop"), [(0.01, 3600.0), (0.1, 1.0)])
def test_an_importer_may_sum_its_steps(folder, size, stop):
    unit, time = Unit(folder, stop=stop), 0.0
    step, instance = unit.dll.fmi2DoStep, unit.component
    while time < stop:
        assert step(instance, time, size, 1) == 0
        time += size
    assert unit.logged == []
    with pytest.raises(FMICallException):
        unit.doStep(time, size)


def test_a_disturbance_is_an_input_that_may_fail(tmp_path):
    unit, stepper = Unit(unpacked(fed(), tmp_path)), fed().stepper()
    assert unit.getReal([unit.places["rain"]]) == [2]
    for rain, used in (3, 3), (np.nan, 3), (1, 1):
        unit.setReal([unit.places["rain"]], [rain])
        assert_allclose(unit.step(SIGNALS[:2], 7.6, 2.0), stepper.step(SIGNALS[:2], 7.6, used))
    assert ["last good value" in text for text in unit.logged] == [True]


def test_names_stay_text_and_without_a_sample_time_each_step_is_a_sample(tmp_path):
    names = ['<a b="&amp;"/>]]>', "*/ 水\n\x01${name}", "manual", "rig.u_manual"]
    model = ck.Interconnection.from_matrices(0.9 * np.eye(4), np.eye(4, 1), {"s": names}, inputs=["rig.u"])
    design = replace(ck.Forwarding().synthesise(model), gain=-0.1 * np.ones((1, 4)), warnings=("--> <b> \ud800",))
    unit = Unit(unpacked(design, tmp_path, "1 é.fmu"))
    assert list(unit.places) == [
        *(names[0], "*/ 水\\u000a\\u0001${name}", "manual", "rig_u_manual"),
        *("_rig_u_manual", "rig_u", "_manual"),
    ]
    assert "WARNING: --> <b>" in fmpy.read_model_description(tmp_path / "1 é.fmu").description
    for time, size, level in (0.0, 0.01, 1.0), (0.01, 0.01, 2.0):
        unit.setReal([0], [level])
        unit.doStep(time, size)
        assert unit.getReal([unit.places["rig_u"]]) == [-0.1 * level]


@pytest.mark.parametrize("compiler", [None, "#!/bin/sh\necho broken >&2\nexit 1\n"])
def test_without_a_compiler_the_sources_build_with_the_importers_headers(tmp_path, monkeypatch, compiler):
    if compiler:
        (tmp_path / "cc").write_text(compiler)
        (tmp_path / "cc").chmod(0o755)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        with pytest.warns(ck.CascadeWarning, match="broken" if compiler else "no C compiler"):
            folder = unpacked(DESIGN, tmp_path, "unit.fmu")
    assert sorted(zipfile.ZipFile(tmp_path / "unit.fmu").namelist())[1:] == ["sources/unit.c", "sources/unit_law.h"]
    binary = Path(folder, "binaries", fmpy.platform, "unit" + fmpy.sharedLibraryExtension)
    binary.parent.mkdir(parents=True)
    strict = "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", f"-I{Path(fmpy.__file__).parent / 'c-code'}"
    subprocess.run(["cc", *strict, "-shared", "-fPIC", Path(folder, "sources", "unit.c"), "-o", binary], check=True)
    assert_allclose(Unit(folder).step(SIGNALS[:2], 7.6), DESIGN.stepper().step(SIGNALS[:2], 7.6))
