"""Margins against python-control, closed forms, and loops that are really perturbed."""

import math
from dataclasses import replace

import control
import numpy as np
import pytest
from chain import paper_chain, random_chain
from observers import lqg, tanks

import cascadekit as ck


def with_gain(a, b, gain, dt=None):
    model = ck.Interconnection.from_matrices(a, b, {"s": len(a)}, dt=dt)
    return replace(ck.StructuredLQR().synthesise(model), gain=np.array(gain, float))


def random_design(seed):
    rng = np.random.default_rng(seed)
    model = random_chain(rng, [3, 2], inputs=1 + seed % 2, growth=(0.7, 1.2))[1]
    tracker = [ck.InternalModel("track", ["s2[0]"], [0.0, 0.2][: 1 + seed % 4 // 2])] if seed % 3 else []
    return ck.StructuredLQR().synthesise(ck.Interconnection.series([model, *tracker]))


def radius(design, channel, factor=1.0, delay=0):
    """Return the loop's pole radius with one of the plant's inputs scaled by a complex factor, or delayed."""
    plant, controller = design.model.to_statespace(), design.controller
    parts = [control.ss([], [], [], 1, plant.dt)] * plant.ninputs
    if delay:
        parts[channel] = control.ss(np.eye(delay, k=-1), np.eye(delay, 1), np.eye(delay)[-1:], 0, plant.dt)
    opened = controller[:, : plant.noutputs] * plant * control.append(*parts)
    factors = np.where(np.arange(plant.ninputs) == channel, factor, 1.0)
    return np.abs(np.linalg.eigvals(opened.A + opened.B * factors @ opened.C)).max()


DESIGNS = {
    **{f"random {seed}": lambda seed=seed: random_design(seed) for seed in range(8)},
    "observer": lambda: lqg(tanks(), ["h2"]),
    "dead time": lambda: lqg(tanks(40), ["h2"], [0.0, 0.02]),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_loop_is_lost_just_beyond_each_margin_and_not_before(name):
    design = DESIGNS[name]()
    margins = design.margins

    def stable(**change):
        return all(radius(design, channel, **change) < 1 for channel in range(len(design.gain)))

    assert stable(factor=margins.gain_margin * 0.9999)
    assert not stable(factor=margins.gain_margin * 1.0001)
    assert stable(factor=margins.gain_reduction_margin * 1.0001 or 1e-3)
    assert not margins.gain_reduction_margin or not stable(factor=margins.gain_reduction_margin * 0.9999)
    if math.isfinite(margins.phase_margin):
        assert stable(factor=np.exp(0.9999j * math.radians(margins.phase_margin)))
        assert not stable(factor=np.exp(1.0001j * math.radians(margins.phase_margin)))
        samples = math.ceil(margins.delay_margin / (design.dt or 1))
        assert stable(delay=samples - 1)
        assert not stable(delay=samples)
    assert margins.sensitivity_peak == pytest.approx(ck.verify(design, design.model).sensitivity_peak, rel=1e-6)


def test_the_margins_are_python_controls():
    design = lqg(tanks(), ["h2"])
    opened = -design.controller[:, :2] * design.model
    gain, phase, distance, _, crossover, _ = control.stability_margins(
        control.frd(opened, np.geomspace(1e-3, 1.57, 3000))
    )
    margins = design.margins
    assert (margins.gain_margin, margins.phase_margin) == pytest.approx((gain, phase), rel=1e-4)
    assert margins.sensitivity_peak == pytest.approx(1 / distance, rel=1e-4)
    assert margins.delay_margin == pytest.approx(math.radians(phase) / crossover, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"loads": False, "effort": 0.01}])
def test_settling_and_overshoot_are_python_controls(options):
    design = lqg(tanks(), ["h2"], **options)
    info = control.step_info(design.closed_loop()[1, 0], 2.0 * np.arange(2000), SettlingTimeThreshold=0.05)
    assert (design.margins.response, design.margins.settling_time) == ("set-point", info["SettlingTime"])
    assert design.margins.overshoot == pytest.approx(info["Overshoot"] / 100, abs=1e-6)


@pytest.mark.parametrize("rate", [0.5, 1e-2, 1e-7])
def test_an_integrator_under_proportional_control_has_its_closed_forms(rate):
    margins = with_gain([[1.0]], [[1.0]], [[-rate]], dt=0.1).margins
    crossover = 2 * math.asin(rate / 2)
    assert margins.sensitivity_peak == pytest.approx(2 / (2 - rate))
    assert margins.gain_margin == (pytest.approx(2 / rate) if rate > 1e-4 else math.inf)
    assert margins.phase_margin == pytest.approx(90 - math.degrees(crossover) / 2, rel=1e-5)
    assert margins.delay_margin == pytest.approx(0.1 * (math.pi / 2 / crossover - 0.5), rel=1e-5)
    assert margins.settling_time == pytest.approx(0.1 * (1 + math.ceil(math.log(0.05) / math.log1p(-rate))), rel=1e-3)
    assert (margins.gain_reduction_margin, margins.response, margins.overshoot) == (0, "free", None)
    assert "free response" in str(margins)


def test_a_narrow_resonance_is_not_missed():
    turn = 0.99999 * np.array([[math.cos(1), math.sin(1)], [-math.sin(1), math.cos(1)]])
    design = with_gain(turn, [[1.0], [0.0]], [[1e-5, 0.0]])
    assert design.margins.sensitivity_peak == pytest.approx(ck.verify(design, design.model).sensitivity_peak, rel=1e-5)
    assert (
        radius(design, 0, design.margins.gain_margin * 0.999)
        < 1
        < radius(design, 0, design.margins.gain_margin * 1.001)
    )


def test_two_inputs_into_a_chain_of_integrators_keep_their_digits():
    model = ck.Interconnection.from_matrices(np.eye(5) + 0.01 * np.eye(5, k=-1), np.eye(5, 1) * [0.01, 0.02], {"s": 5})
    design = ck.StructuredLQR().synthesise(model)
    assert design.margins.sensitivity_peak == pytest.approx(ck.verify(design, model).sensitivity_peak, rel=1e-6)


def test_no_feedback_has_unlimited_margins_and_an_unstable_loop_has_none():
    idle, lost = with_gain([[0.5]], [[1.0]], [[0.0]]), with_gain([[2.0]], [[1.0]], [[-0.5]])
    assert (idle.margins.sensitivity_peak, idle.margins.gain_margin, idle.margins.delay_margin) == (
        1,
        math.inf,
        math.inf,
    )
    assert (lost.margins.sensitivity_peak, lost.margins.gain_margin, lost.margins.phase_margin) == (math.inf, 1, 0)
    assert "not stable" in str(lost.margins)


def test_a_synthesis_leaves_the_margins_until_they_are_read():
    plant, model = paper_chain(6)
    design = ck.Forwarding().synthesise(plant, model.simulate(8, seed=0))
    assert "margins" not in vars(design)
    assert design.margins.sensitivity_peak == pytest.approx(ck.verify(design, model).sensitivity_peak, rel=1e-5)
