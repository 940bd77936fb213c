"""Bad input, and plants or data from which no gain should come without a word."""

import warnings

import numpy as np
import pytest
from chain import chain, paper_chain, stabilises
from plants import log, radius
from scipy.stats import ortho_group

import cascadekit as ck
from cascadekit.errors import DataWarning, FragileWarning, SaturationWarning

VISITORS = [ck.Forwarding(), ck.StructuredLQR(), ck.Forwarding(stage=ck.LMI()), ck.Monolithic()]
TANKS = ck.Interconnection.series([ck.Subsystem("upper", ["h1"]), ck.Subsystem("lower", ["h2"])], ["pump"], dt=1.0)
U, X1, X2 = np.random.default_rng(0).normal(size=(3, 1, 20))


def tank_data(u=U, upper=X1, lower=X2, **options):
    return ck.DataSet(u, {"upper": upper, "lower": lower}, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "'upper', 'lower' are unknown. Give a DataSet"),
        (U, "Give a DataSet"),
        (tank_data()[:1], "have 1 and at least 2 are needed.*Record 1 more"),
        (tank_data(offset=True)[:2], "at least 3.*offset"),
        (tank_data(u=0 * U), "'pump' never moves"),
        (tank_data(u=0 * U + 50), "'pump' never moves.*unknown offset"),
        (tank_data(lower=0 * X2), "state 'h2' never moves"),
        (tank_data(u=2 * X1), "'h1', 'pump' move in lockstep.*pure feedback"),
        (tank_data(dt=2.0), "sample times disagree: 1 for the plant and 2 for the data"),
        (tank_data(u=np.vstack([U, U])), "1 inputs .* the data have 2"),
        (tank_data(upper=np.vstack([X1, X1])), "'upper' has 1 states but its data have 2"),
        (ck.DataSet(U, {"upper": X1, "low": X2}), "no stage 'lower', only 'upper', 'low'"),
        (tank_data(state_names={"upper": ["h2"]}), "plant names 'h1' but the data name 'h2'"),
    ],
)
def test_unusable_data_are_explained(data, message):
    with pytest.raises(ck.CascadeError, match=message):
        ck.Forwarding().synthesise(TANKS, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": 1.5}, "pole radius"),
        ({"decay": 0}, "above zero"),
        ({"decay": "fast"}, "above zero"),
        ({"stage": ck.LMI}, "instance"),
        ({"modes": "some"}, "'needed', 'all'"),
        ({"estimator": "best"}, "'auto'"),
        ({"state_weight": -1}, "semidefinite"),
        ({"state_weight": [1, 2, 3]}, "2 numbers"),
        ({"state_weight": [[1, 2], [0, 1]]}, "symmetric"),
        ({"state_weight": {"middle": 1}}, "'middle'"),
        ({"input_weight": 0}, "positive definite"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ck.CascadeError, match=message):
        ck.Forwarding(**options).synthesise(TANKS, tank_data())


def hidden_mode(pole, seed):
    """Return a chain whose second stage has a mode that nothing drives, in rotated coordinates."""
    turn = ortho_group.rvs(2, random_state=seed)
    second = turn @ np.array([[1.1, 0.3], [0.0, pole]]) @ turn.T, turn @ [[1.0], [0.0]]
    return chain([([[1.05]], [[1.0]]), second, ([[0.5]], [[1.0, 1.0]])])


@pytest.mark.parametrize("visitor", VISITORS[:3])
@pytest.mark.parametrize("pole", [1.0, 1.3])
@pytest.mark.parametrize("seed", range(3))
def test_an_unstable_mode_out_of_reach_is_named(visitor, pole, seed):
    plant, model = hidden_mode(pole, seed)
    for arguments in (plant, model.simulate(12, seed=seed)), (model,):
        with pytest.raises(ck.CascadeError, match="cannot reach an unstable mode of stage 's2'"):
            visitor.synthesise(*arguments)


@pytest.mark.parametrize("visitor", VISITORS[:2])
@pytest.mark.parametrize("pole", [0.5, 0.98, 0.9995])
def test_a_stable_mode_out_of_reach_is_left_alone(visitor, pole):
    plant, model = hidden_mode(pole, 0)
    assert stabilises(model, visitor.synthesise(plant, model.simulate(12, seed=0)).gain)


def test_a_decay_that_a_hidden_mode_rules_out():
    with pytest.raises(ck.CascadeError, match=r"slower than decay=0\.9 of stage 's2'.*less decay"):
        ck.Forwarding(decay=0.9).synthesise(hidden_mode(0.95, 0)[1])


def test_a_zero_of_the_upstream_stage_hides_a_mode():
    upstream = np.diag([0.5, 0.0]), [[1.0], [1.0]]
    plant, model = chain([upstream, ([[1.5]], [[1.0, -1.5]])])
    with pytest.raises(ck.CascadeError, match=r"unstable mode of stage 's2' \(1.5\)"):
        ck.Forwarding().synthesise(plant, model.simulate(8, seed=0))


@pytest.mark.parametrize("visitor", VISITORS)
def test_what_cannot_be_tracked_is_named(visitor):
    plant, model = chain([([[0.5]], [[1.0]]), ([[1.0]], [[1.0]])])
    data = model.simulate(10, seed=0)
    for outputs, message in (["s1[0]", "s2[0]"], "2 outputs, and it has 1 input"), (["s1[0]"], "zero at frequency 0"):
        with pytest.raises(ck.CascadeError, match=message):
            visitor.synthesise(ck.Interconnection.series([plant, ck.InternalModel("track", outputs)]), data)
    with pytest.raises(ck.CascadeError, match="Nyquist"):
        visitor.synthesise(ck.Interconnection.series([plant, ck.InternalModel("track", ["s2[0]"], [4.0])]), data)


def outcome(visitor, plant, data):
    """Return the design if it came with no error and no warning."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ck.CascadeWarning)
            return visitor.synthesise(plant, data)
    except (ck.CascadeError, ck.CascadeWarning):
        return None


@pytest.mark.parametrize("visitor", VISITORS[:2])
def test_on_exact_data_no_silent_design_is_unstable(visitor):
    silent = []
    for length in range(2, 40, 3):
        plant, model = chain([([[1.5]], [[1.0]]), ([[1.2]], [[0.5]])] * (length // 2))
        design = outcome(visitor, plant, model.simulate(2 + length % 2, seed=length))
        silent.append(design is not None)
        assert design is None or stabilises(model, design.gain)
    assert silent[:2] == [True, True]
    assert not silent[-1]


def test_a_chain_near_the_limit_is_called_fragile():
    plant, model = paper_chain(38)
    with pytest.warns(FragileWarning, match="rounding error"):
        design = ck.Forwarding().synthesise(plant, model.simulate(8, seed=0))
    assert design.robustness.fragile
    assert "fragile" in design.summary()


def test_noise_that_hides_the_inputs_effect_rarely_passes_silently():
    a, b = np.array([[1.05]]), np.array([[0.002]])
    designs = [outcome(ck.Forwarding(), *log(a, b, [1], 20, seed, noise=0.2)) for seed in range(20)]
    assert sum(design is not None and radius(a, b, design.gain) >= 1 for design in designs) <= 1


def test_a_real_log_with_no_sample_to_spare_is_doubted():
    with pytest.warns(DataWarning, match="no sample to spare"):
        ck.Forwarding().synthesise(TANKS, tank_data(offset=True)[:3])


@pytest.mark.parametrize(("options", "oscillates"), [({}, True), ({"input_weight": 100}, False)])
def test_limits_that_set_a_stable_plant_oscillating_are_warned_of(options, oscillates):
    _, tanks = chain([([[0.95]], [[0.05]])] * 4)
    plant = ck.Interconnection.series([tanks, ck.InternalModel("track", ["s4[0]"])])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design = ck.StructuredLQR(**options).synthesise(plant).with_limits((-1, 1))
    (a, b), stepper, levels = tanks.matrices(), design.stepper(), [np.zeros(4)]
    for _ in range(2000):
        levels.append(a @ levels[-1] + b @ stepper.step(levels[-1], 0.3))
    assert (np.ptp(np.array(levels)[-500:, 3]) > 0.01) == oscillates
    assert [warning.category for warning in caught] == [SaturationWarning] * oscillates
    assert len(design.warnings) == oscillates


def test_a_step_that_overflows_leaves_the_controller_as_it_was():
    _, tank = chain([([[0.95]], [[0.001]])])
    plant = ck.Interconnection.series([tank, ck.InternalModel("track", ["s1[0]"])])
    stepper = ck.Forwarding(decay=0.5).synthesise(plant).stepper()
    stepper.step([1.0], [0.0])
    with pytest.raises(ck.CascadeError, match="overflows"):
        stepper.step([1e308], [0.0])
    assert stepper.state.tolist() == [1.0]


def test_an_unstable_mode_out_of_reach_is_named_on_most_noisy_logs_and_never_passes_silently():
    a, b = np.array([[0.5, 0, 0], [1, 0.9, 0.2], [0, 0, 1.05]]), np.eye(3, 1)
    named = 0
    for seed in range(10):
        with pytest.raises((ck.CascadeError, FragileWarning)) as caught:
            ck.Forwarding().synthesise(*log(a, b, [1, 2], 40, seed, noise=1e-3))
        named += "cannot reach an unstable mode of stage 's2' (1.0" in str(caught.value)
    assert named >= 8


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_record_of_pure_feedback_does_not_pass_silently(seed):
    plant, model = chain([([[1.1]], [[0.5]])])
    exact = model.simulate(np.zeros((1, 500)), feedback=[[-0.6]], process_noise=0.1, seed=seed).records[0]
    noisy = exact.states["s1"] + np.random.default_rng(seed).normal(scale=0.02, size=501)
    data = ck.DataSet(exact.inputs, {"s1": noisy})
    assert outcome(ck.Forwarding(), plant, data) is None
    assert "as pure feedback does" in ck.diagnose(plant, data).findings[0]
