import warnings
from dataclasses import replace

import numpy as np
import pytest
from chain import chain, paper_chain, stabilises
from codes import refuses, warns
from numpy.testing import assert_allclose
from observers import tanks
from robust_lqr import BALL, DEAN_WEIGHTS, chain_case, dean_case, dean_cost, trials, van_waarde_case

import cascadekit as ck
from cascadekit.errors import FragileWarning
from cascadekit.synthesis.robust.least_risk import _growth_rates
from cascadekit.synthesis.robust_lqr import RobustLQR

TANKS = [([[1.02]], [[0.3]]), ([[0.97]], [[0.2]])]


@pytest.mark.parametrize("level", [0.0, 1e-4])
@pytest.mark.parametrize("bounded", [False, True])
def test_it_is_plain_lqr_where_the_data_leave_no_doubt(level, bounded):
    plant, model = chain(TANKS)
    data = model.simulate(40, measurement_noise=level, seed=0)
    design = RobustLQR(noise=ck.NoiseBound(level) if bounded else None).synthesise(plant, data)
    assert_allclose(design.gain, ck.StructuredLQR().synthesise(plant, data).gain)
    assert design.method == "RobustLQR"


def test_a_known_plant_needs_no_data():
    model = paper_chain(2)[1]
    assert stabilises(model, RobustLQR(noise=ck.NoiseBound(1e-3)).synthesise(model).gain)


def test_it_stabilises_deans_plant_where_lqr_on_the_fit_fails():
    options = DEAN_WEIGHTS | {"estimator": "least-squares"}
    plain, robust = (
        np.array([dean_cost(design.gain) for design, *_ in trials(visitor(**options), dean_case, range(15))])
        for visitor in (ck.StructuredLQR, RobustLQR)
    )
    assert np.isinf(plain).sum() >= 2
    assert np.isfinite(robust).sum() == 15
    assert np.median(robust) < 1.45


def test_growth_rates_and_their_gradient():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((6, 4, 4)) * np.geomspace(0.1, 3, 6)[:, None, None], rng.standard_normal((6, 4, 2))
    (gain, step), weights = 0.1 * rng.standard_normal((2, 2, 4)), rng.random(6)
    rates, gradient = _growth_rates((a, b), gain, 14)
    assert_allclose(rates, np.log(np.abs(np.linalg.eigvals(a + b @ gain)).max(axis=1)), atol=1e-3)
    moved = _growth_rates((a, b), gain + 1e-8 * step, 14)[0]
    assert weights @ (moved - rates) / 1e-8 == pytest.approx((gradient(weights) * step).sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("case", "noise"), [(van_waarde_case, ck.NoiseBound(0, BALL)), (chain_case(2, 7e-3), ck.NoiseBound(7e-3))]
)
def test_it_is_certified_where_lqr_on_the_fit_is_not(case, noise):
    plant, model, data = case(0)
    design = RobustLQR(noise=noise).synthesise(plant, data)
    assert stabilises(model, design.gain)
    assert ck.certify(design, data, noise).holds
    assert not ck.certify(ck.StructuredLQR().synthesise(plant, data), data, noise).holds


def test_no_gain_nearby_has_a_wider_margin():
    plant, model = chain([([[1.1]], [[0.5]])])
    data, noise = model.simulate(15, process_noise=0.2, seed=0), ck.NoiseBound(0, 0.3)
    design = RobustLQR(noise=noise).synthesise(plant, data)
    best, *others = (ck.certify(replace(design, gain=f * design.gain), data, noise).margin for f in (1, 0.9, 1.1))
    assert best > max(others) > 0


@pytest.mark.parametrize("noise", [None, ck.NoiseBound(0.03)])
def test_decay_and_tracking_are_kept_in_any_units(noise):
    plant, model = chain(TANKS)
    plant = ck.Interconnection.series([plant, ck.InternalModel("track", ["s2[0]"])])
    (record,) = model.simulate(40, measurement_noise=0.03, seed=0).records
    data = ck.DataSet(1e4 * (record.inputs + 5), {name: x + 20 for name, x in record.states.items()}, offset=True)
    design = RobustLQR(noise=noise, decay=0.8).synthesise(plant, data)
    assert np.abs(design.poles).max() < 0.8
    assert ck.verify(design, chain([([[1.02]], [[0.3e-4]]), TANKS[1]])[1]).stable
    assert noise is None or ck.certify(design, data, noise).holds


@pytest.mark.parametrize(("declared", "reason"), [(1e-3, "contradict"), (0.5, "too much"), (30, "vary too little")])
def test_a_gain_that_cannot_be_proved_comes_with_a_warning(declared, reason):
    plant, model = chain(TANKS)
    with warns("no-proof", FragileWarning, match=reason):
        design = RobustLQR(noise=ck.NoiseBound(declared)).synthesise(
            plant, model.simulate(40, measurement_noise=0.01, seed=0)
        )
    assert design.findings[0].code == "no-proof"
    assert stabilises(model, design.gain)


def test_a_plant_known_by_its_sensors_takes_no_hard_bound():
    model = tanks()
    plant = ck.Interconnection.series([ck.Subsystem(s.name, outputs=s.sensors) for s in model.subsystems], ["pump"])
    data = model.simulate(300, measurement_noise=0.05, seed=0)
    with warnings.catch_warnings(action="ignore", category=ck.CascadeWarning):
        assert ck.verify(RobustLQR().synthesise(plant, data), model).stable
    with pytest.raises(ck.CascadeError, match="confidence="):
        RobustLQR(noise=ck.NoiseBound(0.05)).synthesise(plant, data)


def test_bad_arguments_are_refused():
    plant, model = chain(TANKS)
    with pytest.raises(ck.CascadeError, match="Give a NoiseBound"):
        RobustLQR(noise=0.1)
    with pytest.raises(ck.CascadeError, match="has 3 entries"):
        RobustLQR(noise=ck.NoiseBound([1, 2, 3])).synthesise(plant, model.simulate(20, seed=0))
    with refuses("no-proof"):
        RobustLQR(noise=ck.NoiseBound(0.1)).synthesise(plant, model.simulate(np.ones((1, 20))).decimate(2))
