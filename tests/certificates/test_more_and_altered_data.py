from dataclasses import replace

import control
import numpy as np
import pandas as pd
import pytest
from certificates import DECIMATIONS, decimated_soundness, random_case, unmarked
from chain import chain, stabilises
from observers import lqg, tanks
from scipy import optimize

import cascadekit as ck
from cascadekit.certificates.proof import _first_proof
from cascadekit.errors import DataWarning

TANKS = [([[1.02]], [[0.3]]), ([[0.97]], [[0.2]])]


@pytest.fixture(scope="module")
def case():
    plant, model = chain(TANKS)
    data = model.simulate(40, measurement_noise=0.1, seed=1)
    return ck.StructuredLQR().synthesise(plant, data), model, data


def loop_gain(design, data, noise):
    """Return 1 − margin, without the search for the largest noise."""
    with np.errstate(all="ignore"):
        return _first_proof(design, data, noise).loop_gain


@pytest.mark.parametrize(
    "inputs",
    [np.zeros(400), np.zeros(6000), 0.1 * np.random.default_rng(0).standard_normal(400), np.full(300, 0.2)],
    ids=["rest", "long rest", "weak", "steady"],
)
def test_valid_data_do_not_weaken_a_certificate(case, inputs):
    design, model, data = case
    more = model.simulate(inputs[None], measurement_noise=0.1, feedback=design.gain, seed=2)
    before, after = (loop_gain(design, log, ck.NoiseBound(0.1)) for log in (data, ck.DataSet.combine([more, data])))
    assert 0.5 < before < 1
    assert after < 1.02 * before


@pytest.mark.parametrize("seed", range(3))
def test_the_tightened_set_holds_the_exact_polytope_and_little_more(seed):
    """Under process noise the consistent rows are a polytope, whose corners a linear programme finds."""
    plant, model = chain([([[0.9]], [[0.5]])])
    data = model.simulate(30, process_noise=0.2, seed=seed)
    design = ck.StructuredLQR().synthesise(plant, data)
    with np.errstate(all="ignore"):
        plants = _first_proof(design, data, ck.NoiseBound(0, 0.2)).plants
    before, after = data.transitions("s1")
    d, axes = np.vstack([before, data.inputs]).T, plants.axes[0]
    faces = {"A_ub": np.vstack([d, -d]), "b_ub": np.append(0.2 + after, 0.2 - after), "bounds": (None, None)}
    corners = [optimize.linprog([np.cos(t), np.sin(t)], **faces).x for t in np.linspace(0, 2 * np.pi, 24)]
    assert 0.3 < np.linalg.norm(np.linalg.solve(axes.T, (corners - plants.centre).T), axis=0).max() <= 1


def test_the_tightened_set_holds_the_true_plant_under_the_worst_noise():
    rng, reached = np.random.default_rng(0), []
    for kind in ["corners", "deceptive"] * 8:
        design, model, data, noise = random_case(rng, "barely stable", kind)
        with np.errstate(all="ignore"):
            plants = _first_proof(design, data, noise).plants
            assert not plants.empty
            if plants.bounded:
                (axes, owners), errors = plants.axes, np.hstack(model.matrices()) - plants.centre
                pairs = zip(owners > 0, errors, strict=True)
                reached += [np.linalg.norm(np.linalg.lstsq(axes[own].T, e)[0]) for own, e in pairs if own.any()]
    assert 0.95 < max(reached) <= 1


def test_a_tail_that_underflows_is_not_held_against_the_design():
    plant, model = chain([([[0.3]], [[1.0]]), ([[0.4]], [[1.0]])])
    data = model.simulate(np.append(np.random.default_rng(0).standard_normal(20), np.zeros(900))[None])
    assert 0 < np.abs(data.records[0].states["s2"][0, 800]) < 1e-300
    assert ck.certify(ck.StructuredLQR(decay=0.2).synthesise(plant, data[:20]), data, ck.NoiseBound()).margin > 0.999


@pytest.mark.parametrize("declared", [0.3, 0.03, 30])
def test_too_much_noise_gives_an_estimate_of_what_would_do(case, declared):
    design, model, _ = case
    found = ck.certify(design, model.simulate(40, measurement_noise=0.3, seed=1), ck.NoiseBound(declared))
    assert (found.holds, found.noise_factor, found.largest_noise_is_estimate) == (False, 0, True)
    assert "an estimate" in str(found)
    for factor in (0.6, 1.5):
        level = factor * found.largest_noise.measurement
        cleaner = model.simulate(40, measurement_noise=level, seed=1)
        assert (loop_gain(design, cleaner, ck.NoiseBound(level)) < 1) == (factor < 1)


@pytest.mark.parametrize("seed", range(4))
def test_the_factor_of_a_contradiction_is_never_too_large(case, seed):
    design, model, _ = case
    (record,) = model.simulate(12, seed=seed).records
    rng = np.random.default_rng(seed)
    data = ck.DataSet(record.inputs, {k: x + 0.2 * rng.choice([-1, 1], x.shape) for k, x in record.states.items()})
    with np.errstate(all="ignore"):
        assert 30 < _first_proof(design, data, ck.NoiseBound(2e-3)).contradiction.factor <= 100


def test_sensor_noise_also_drives_the_internal_model(case):
    _, model, _ = case
    plant = ck.Interconnection.series([chain(TANKS)[0], ck.InternalModel("track", ["s2[0]"])])
    data = model.simulate(40, measurement_noise=1e-4, seed=0)
    design = ck.StructuredLQR().synthesise(plant, data)
    (a, b), law = model.matrices(), design.controller
    entry = np.vstack([b @ law.D[:, :2], law.B[:, :2]])
    loop = np.hstack([np.vstack([a, np.zeros((1, 2))]) + entry, np.vstack([b @ law.C, law.A])])
    whole_a, whole_b = design.model.matrices()
    documented = (whole_b @ design.gain + np.vstack([np.zeros((2, 3)), whole_a[2:]]))[:, :2]
    assert documented == pytest.approx(entry, abs=1e-3)
    true = control.linfnorm(control.ss(loop, entry, np.eye(3), 0, True))[0]
    assert true <= ck.certify(design, data, ck.NoiseBound(1e-4)).energy_gain * np.linalg.norm(documented, 2)


def test_the_mean_of_an_input_is_not_taken_as_exact():
    rig = ck.Interconnection.series([ck.Subsystem.from_matrices("s", [[0.9]], [[0.3]])], dt=0.1)
    with pytest.warns(DataWarning):
        slow = rig.simulate(np.sin(0.15 * np.arange(600))[None], measurement_noise=1e-3, seed=0)[200:].decimate(20)
    design = ck.Forwarding(decay=0.5).synthesise(ck.Interconnection.series([ck.Subsystem("s", 1)]), slow)
    assert not stabilises(chain([([[0.9**20]], [[3 * (1 - 0.9**20)]])])[1], design.gain)
    assert ck.certify(design, unmarked(slow), ck.NoiseBound(1e-3)).holds
    found = ck.certify(design, slow, ck.NoiseBound(1e-3))
    assert (found.holds, found.noise_factor, found.largest_noise) == (False, 0, None)
    assert "decimated by 20" in found.reason
    assert set(slow.notes) <= set(found.notes)


def test_never_wrong_on_decimated_logs():
    counts = decimated_soundness(2)
    assert [counts[kind]["wrong"] for kind in DECIMATIONS] == [0] * 4
    assert sum(count["unmarked"] for count in counts.values()) > 0


def test_an_exact_decimation_still_gives_a_proof():
    plant = ck.Interconnection.series([ck.Subsystem("s1", 1), ck.Subsystem("s2", 1)], sampled=True)
    inputs = np.repeat(np.random.default_rng(0).standard_normal(20), 4)[None]
    slow = chain(TANKS)[1].simulate(inputs, measurement_noise=1e-4, seed=0).decimate(4)
    design = ck.StructuredLQR().synthesise(plant, slow)
    found = ck.certify(design, slow, ck.NoiseBound(1e-4))
    assert found.holds
    assert "new rate" in found.notes[-1]
    assert "process noise of several" in ck.certify(design, slow, ck.NoiseBound(1e-4, 1e-6)).reason


def test_a_contradiction_names_the_decimation(case):
    design, model, _ = case
    slow = model.simulate(np.repeat(np.random.default_rng(0).standard_normal(20), 4)[None]).decimate(4)
    found = ck.certify(design, slow, ck.NoiseBound(1e-6))
    assert "decimated by 4" in str(found.contradiction)
    assert "'u[0]' reaches stage 's2'" in found.reason


def test_interpolated_samples_prove_nothing(case):
    design, model, _ = case
    (record,) = model.simulate(np.sin(0.1 * np.arange(200))[None] ** 3, feedback=design.gain).records
    columns = {"u": record.inputs[0], "a": record.states["s1"][0, :-1], "b": record.states["s2"][0, :-1]}
    frame = pd.DataFrame(columns | {"t": np.arange(200.0)})
    data = ck.DataSet.from_frame(frame, ["u"], {"s1": ["a"], "s2": ["b"]}, time="t", resample=2.5)
    found = ck.certify(design, data, ck.NoiseBound(1e-3))
    assert not found.holds
    assert "resampled" in found.reason


def test_a_sample_time_on_one_side_only_gets_a_note(case):
    design, _, data = case
    (record,) = data.records
    timed, noise = ck.DataSet(record.inputs, record.states, 2.0), ck.NoiseBound(0)
    slow = replace(design, plant=design.plant.with_dt(2.0))
    assert "Only the log has" in ck.certify(design, timed, noise).notes[0]
    assert "Only the design has" in ck.certify(slow, data, noise).notes[0]
    assert ck.certify(slow, timed, noise).notes == ()


def test_a_hard_bound_needs_whole_states():
    with pytest.raises(ck.CascadeError, match=r"sensors of 'upper'.*confidence="):
        ck.certify(lqg(tanks()), tanks().simulate(50, seed=0), ck.NoiseBound(1e-3))
    plant, model = chain(TANKS)
    filtered = replace(lqg(model), plant=plant)
    with pytest.raises(ck.CascadeError, match=r"has an observer.*confidence="):
        ck.certify(filtered, model.simulate(50, seed=0), ck.NoiseBound(1e-3))
