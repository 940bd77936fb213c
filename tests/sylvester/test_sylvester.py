import flint
import numpy as np
import pytest
from scipy import linalg

import cascadekit as ck
from cascadekit.analysis.sylvester_error import encapsulated_noise, error_bound, solution_error
from cascadekit.errors import ArgumentError, DataError, DataWarning, SolveError
from cascadekit.sylvester import equation
from cascadekit.sylvester.equation import minimum_norm_solution
from cascadekit.synthesis.sylvester import is_informative

SOLUTIONS = ["least-squares", "minimum-norm"]


def with_radius(rng, n, radius):
    a = rng.normal(size=(n, n))
    return radius * a / np.abs(np.linalg.eigvals(a)).max()


def problem(rng, n1=3, n2=4, m=2, radius=0.8):
    """A₁, C₁, A₂ and B₂, with A₁'s spectrum near −2."""
    a1 = with_radius(rng, n1, 0.3) - 2 * np.eye(n1)
    return a1, rng.normal(size=(m, n1)), with_radius(rng, n2, radius), rng.normal(size=(n2, m))


def run(a, b, u, start, push=0.0):
    states = [np.asarray(start, float)]
    for drive in (b @ u + push).T:
        states.append(a @ states[-1] + drive)
    return np.array(states).T


def record(rng, a, b, samples, noise=0.0):
    u = rng.normal(size=(b.shape[1], samples))
    x = run(a, b, u, rng.normal(size=len(a)))
    return u, x + noise * rng.uniform(-1, 1, x.shape)


def dataset(u, x, **options):
    return ck.DataSet(u, {"stage": x}, **options)


def truth(a1, c1, a2, b2):
    return linalg.solve_sylvester(a2, -a1, -b2 @ c1)


def distance(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def least_norm_in_high_precision(u, x, a1, c1):
    """G = Kᵀ(KKᵀ)⁻¹b for the Kronecker form KG = b of the two equations, in 400 bits."""

    def exact(matrix):
        return flint.arb_mat(matrix.tolist())

    identity, (n, samples) = np.eye(len(a1)), x[:, 1:].shape
    with flint.ctx.workprec(400):
        k = exact(np.kron(np.vstack([x[:, 1:], u]), identity))
        k -= exact(np.kron(np.vstack([x[:, :-1], 0 * u]), identity)) * exact(np.kron(np.eye(samples), a1.T))
        rhs = exact(np.append(np.zeros(n * len(a1)), c1)[:, None])
        if samples == n + len(u):
            g = k.solve(rhs, algorithm="approx")
        else:
            g = k.transpose() * (k * k.transpose()).solve(rhs, algorithm="approx")
        return np.array([float(entry) for entry in g.entries()]).reshape(samples, -1)


@pytest.mark.parametrize("solution", SOLUTIONS)
@pytest.mark.parametrize(("n1", "n2", "m", "samples"), [(1, 1, 1, 2), (3, 4, 2, 6), (5, 3, 1, 40), (70, 140, 60, 300)])
def test_exact_data_give_theta_and_the_pseudoinverse_g(solution, n1, n2, m, samples):
    rng = np.random.default_rng(0)
    a1, c1, a2, b2 = matrices = problem(rng, n1, n2, m)
    u, x = record(rng, a2, b2, samples)
    found = ck.solve_sylvester(a1, c1, dataset(u, x), solution=solution)
    g = np.linalg.pinv(np.vstack([x[:, :-1], u])) @ np.vstack([truth(*matrices), c1])
    assert distance(found.theta, truth(*matrices)) < 1e-11
    assert distance(found.G, g) < 1e-10
    assert (found.rank, found.offset, found.norm) == (n2 + m, False, pytest.approx(np.linalg.norm(g)))
    assert f"rank             {n2 + m} of {n2 + m}" in str(found)


@pytest.mark.parametrize("solution", SOLUTIONS)
@pytest.mark.parametrize("noise", [0.0, 1e-3])
def test_units_do_not_matter(solution, noise):
    rng = np.random.default_rng(1)
    a1, c1, a2, b2 = problem(rng)
    u, x = record(rng, a2, b2, 30, noise)
    plain = ck.solve_sylvester(a1, c1, dataset(u, x), solution=solution).theta
    sx, su, sw = (10.0 ** rng.uniform(-30, 30, (size, 1)) for size in (4, 2, 3))
    sw = sw if solution == "least-squares" else np.ones((3, 1))  # ‖G‖ is in the units of A₁'s states.
    scaled = ck.solve_sylvester(sw * a1 / sw.T, su * c1 / sw.T, dataset(su * u, sx * x), solution=solution)
    assert distance(scaled.theta / sx * sw.T, plain) < 1e-10


@pytest.mark.parametrize("solution", SOLUTIONS)
@pytest.mark.parametrize(("radius", "samples"), [(1.05, 300), (1.5, 60), (1.5, 1200)])
@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-7), (1e-4, 1e-2)])
def test_records_that_grow(solution, radius, samples, noise, tolerance):
    rng = np.random.default_rng(2)
    for _ in range(4):
        a1, c1, a2, b2 = matrices = problem(rng, radius=radius)
        found = ck.solve_sylvester(a1, c1, dataset(*record(rng, a2, b2, samples, noise)), solution=solution)
        # To keep its weights equal, the least-norm G accepts a condition number that puts rounding error near 1e-7.
    tolerance = max(tolerance, 1e-6) if solution == "minimum-norm" else tolerance
    assert distance(found.theta, truth(*matrices)) < min(tolerance, 300 * found.error)


def test_a_bounded_record_with_quiet_parts_is_plain_least_squares():
    rng = np.random.default_rng(3)
    a1, c1, a2, b2 = problem(rng)
    u = np.pad(rng.normal(size=(2, 30)), [(0, 0), (40, 200)])
    x = run(a2, b2, u, np.zeros(4)) + 1e-6 * rng.normal(size=(4, 271))
    model = x[:, 1:] @ np.linalg.pinv(np.vstack([x[:, :-1], u]))
    assert distance(ck.solve_sylvester(a1, c1, dataset(u, x)).theta, truth(a1, c1, *np.hsplit(model, [4]))) < 1e-11


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("samples", [7, 25])
def test_minimum_norm_for_a_defective_a1(dense, samples, monkeypatch):
    if not dense:
        monkeypatch.setattr(equation, "_KRONECKER", 0)
    rng = np.random.default_rng(4)
    _, c1, a2, b2 = problem(rng)
    basis = rng.normal(size=(3, 3))
    a1 = basis @ (1.5 * np.eye(3) + 2 * np.eye(3, k=1)) @ np.linalg.inv(basis)
    u, x = record(rng, a2, b2, samples, 0.01)
    g = minimum_norm_solution(x[:, :-1], x[:, 1:], u, a1, c1)
    assert distance(g, least_norm_in_high_precision(u, x, a1, c1)) < 1e-9


@pytest.mark.parametrize(
    ("samples", "noise", "stages", "lower"), [(8, 0.0, 11, True), (12, 1e-3, 4, True), (12, 1e-3, 4, False)]
)
def test_minimum_norm_is_accurate_in_every_column_of_a_graded_chain(samples, noise, stages, lower):
    rng = np.random.default_rng(5)
    _, c1, a2, b2 = problem(rng, 4 * stages, 4, 4, radius=1.2)
    a1 = linalg.block_diag(*(with_radius(rng, 4, 0.3) for _ in range(stages)))
    coupling = 10 * np.kron(np.tri(stages, k=-1), np.ones((4, 4))) * rng.normal(size=a1.shape)
    a1, c1 = a1 + (coupling if lower else coupling.T), c1 * np.repeat(np.logspace(0, -12, stages), 4)
    u, x = record(rng, a2, b2, samples, noise)
    g, true = (
        minimum_norm_solution(x[:, :-1], x[:, 1:], u, a1, c1),
        least_norm_in_high_precision(u, x, a1, c1),
    )
    assert max(map(distance, g.T, true.T)) < 1e-8


def test_window_is_the_one_with_the_smallest_g():
    rng = np.random.default_rng(6)
    a1, c1, a2, b2 = problem(rng)
    u, x = record(rng, a2, b2, 24, 1e-3)
    norms = [np.linalg.norm(least_norm_in_high_precision(u[:, k : k + 9], x[:, k : k + 10], a1, c1)) for k in range(16)]
    found = ck.solve_sylvester(a1, c1, dataset(u, x), solution="minimum-norm", window=9)
    assert (found.window[0], len(found.window)) == (np.argmin(norms), 9)
    assert found.norm == pytest.approx(min(norms))
    assert distance(x[:, :-1] @ found.G, found.theta) < 1e-12
    with pytest.raises(DataError, match="longer window"):
        ck.solve_sylvester(a1, c1, dataset(u, x), window=3)


@pytest.mark.parametrize("solution", SOLUTIONS)
@pytest.mark.parametrize("a1", [[[0.0]], [[1.0]], [[0.6, 0.8], [-0.8, 0.6]], [[0.0, 1.0], [0.0, 0.0]]])
@pytest.mark.parametrize("samples", [2, 15])
def test_informative_data_of_low_rank(solution, a1, samples):
    """Samples of the steady state determine Θ, and say nothing of another generator."""
    rng = np.random.default_rng(7)
    a1 = np.array(a1)
    _, c1, a2, b2 = problem(rng, len(a1))
    theta = truth(a1, c1, a2, b2)
    w = run(a1, np.zeros((len(a1), 1)), np.zeros((1, samples)), np.ones(len(a1)))
    data = dataset(c1 @ w, theta @ w)
    found = ck.solve_sylvester(a1, c1, data, solution=solution)
    assert (found.rank, is_informative(a1, c1, data)) == (len(a1), True)
    assert distance(found.theta, theta) < 1e-10
    other = a1 + 0.01 * np.eye(len(a1))
    assert not is_informative(other, c1, data)
    with pytest.raises(DataError, match="at least 6 samples" if samples == 2 else "Vary every input"):
        ck.solve_sylvester(other, c1, data, solution=solution)
    with pytest.raises(DataError):
        minimum_norm_solution(*data.transitions("stage"), data.inputs, other, c1)


def test_an_input_that_never_moved():
    rng = np.random.default_rng(8)
    a1, c1, a2, b2 = problem(rng)
    u = rng.normal(size=(2, 20)) * [[1], [0]]
    data = dataset(u, run(a2, b2, u, np.ones(4)))
    assert not is_informative(a1, c1 * [[1], [1e-15]], data)
    c1 = c1 * [[1], [0]]
    assert distance(ck.solve_sylvester(a1, c1, data).theta, truth(a1, c1, a2, b2)) < 1e-10


@pytest.mark.parametrize("noise", [0.0, 1e-8, 1e-3])
@pytest.mark.parametrize(("order1", "order2"), [(1, 1), (1, 3), (3, 1), (4, 4)])
def test_spectra_that_meet(noise, order1, order2):
    rng = np.random.default_rng(9)

    def hidden_jordan(order):
        basis = rng.normal(size=(order + 1, order + 1))
        block = linalg.block_diag(0.7 * np.eye(order) + np.eye(order, k=1), rng.uniform(-0.9, 0))
        return basis @ block @ np.linalg.inv(basis)

    for _ in range(10):
        data = dataset(*record(rng, hidden_jordan(order2), rng.normal(size=(order2 + 1, 2)), 40, noise))
        with pytest.raises(SolveError, match="share an eigenvalue"):
            ck.solve_sylvester(hidden_jordan(order1), rng.normal(size=(2, order1 + 1)), data)


def test_spectra_that_meet_behind_the_bias_of_a_long_noisy_record():
    data = dataset(*record(np.random.default_rng(10), np.array([[0.9]]), np.ones((1, 1)), 20000, 0.7))
    with pytest.raises(SolveError, match=r"near 0\.9"):
        ck.solve_sylvester(0.9, 1, data)


def test_close_spectra_are_solved_from_exact_data():
    data = dataset(*record(np.random.default_rng(11), np.array([[0.5]]), np.ones((1, 1)), 10))
    assert ck.solve_sylvester(0.5 + 2.0**-30, 1, data).theta[0, 0] == pytest.approx(2.0**30, rel=1e-5)


def test_noise_is_not_mistaken_for_excitation():
    rng = np.random.default_rng(12)
    push = rng.normal(size=(1, 2000))
    x = run(np.array([[0.5]]), np.ones((1, 1)), push, [0.0])
    u = 0.3 * x[:, :-1]
    with pytest.warns(DataWarning, match="no larger than their noise"):
        ck.solve_sylvester(5, 1, dataset(u, x + 0.3 * rng.normal(size=x.shape)))


@pytest.mark.parametrize("solution", SOLUTIONS)
@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-9), (1e-4, 1e-3)])
def test_offset(solution, noise, tolerance):
    rng = np.random.default_rng(13)
    a1, c1, a2, b2 = matrices = problem(rng)
    u, x = record(rng, a2, b2, 30, noise)
    assert not ck.solve_sylvester(a1, c1, dataset(u, x), solution=solution).offset
    u, x = u + 50, x + rng.uniform(100, 1000, (4, 1))
    for offset in (None, True):
        found = ck.solve_sylvester(a1, c1, dataset(u, x, offset=offset), solution=solution)
        assert found.offset
        assert np.abs(found.G.sum(axis=0)).max() < 1e-9
        assert distance(found.theta, truth(*matrices)) < tolerance
    with pytest.raises(DataError, match="at least 7 samples"):
        ck.solve_sylvester(a1, c1, dataset(u[:, :6], x[:, :7], offset=True))


@pytest.mark.parametrize("solution", SOLUTIONS)
@pytest.mark.parametrize(("n1", "n2"), [(1, 1), (3, 4), (5, 2), (21, 20)])
def test_error_equation_and_bound(solution, n1, n2):
    rng = np.random.default_rng(14)
    a1, c1, a2, b2 = matrices = problem(rng, n1, n2, m=6)
    u = rng.normal(size=(6, 60))
    dx, du, d, da = (1e-3 * rng.normal(size=shape) for shape in [(n2, 61), (6, 60), (n2, 60), (n1, n1)])
    x, u = run(a2, b2, u, rng.normal(size=n2), d) + dx, u + du
    r = encapsulated_noise(a2, b2, dx, du, d)
    np.testing.assert_allclose(r, a2 @ x[:, :-1] + b2 @ u - x[:, 1:], atol=1e-12)
    found = ck.solve_sylvester(a1 + da, c1, dataset(u, x), solution=solution)
    error, study = truth(*matrices) - found.theta, (a1, a2, found.G, r, x[:, :-1], da)
    assert distance(solution_error(*study), error) < 1e-8
    gap = linalg.svdvals(np.kron(np.eye(n1), a2) - np.kron(a1.T, np.eye(n2)))[-1]
    size = linalg.norm(r, 2) + linalg.norm(x[:, :-1], 2) * linalg.norm(da, 2)
    assert np.linalg.norm(error) <= error_bound(*study) == pytest.approx(found.norm * size / gap)
    for function in (solution_error, error_bound):
        with pytest.raises(SolveError, match="share an eigenvalue"):
            function(np.eye(n1), np.eye(n2), *study[2:])


def test_bad_arguments():
    data = dataset([1.0, 0.0, 2.0], [0.0, 1.0, 0.5, 2.25])
    for arguments, options, message in [
        (([[1, 2]], 1, data), {}, "square"),
        ((1, [[1, 2]], data), {}, "a row for each input"),
        ((np.nan, 1, data), {}, "not finite"),
        ((1, 1, np.eye(2)), {}, "DataSet"),
        ((1, 1, data), {"solution": "best"}, "minimum-norm"),
        ((1, 1, data), {"window": 4}, "at most"),
    ]:
        with pytest.raises(ArgumentError, match=message):
            ck.solve_sylvester(*arguments, **options)
    with pytest.raises(DataError, match="one unknown stage"):
        ck.solve_sylvester(1, 1, ck.DataSet([1, 2], {"a": [0, 1, 2], "b": [1, 2, 3]}))
    with pytest.raises(DataError, match="rank 0"):
        ck.solve_sylvester(1, 1, dataset(np.zeros(5), np.zeros(6)))
    with pytest.raises(ArgumentError, match="process_noise"):
        encapsulated_noise(1, 1, [1, 2, 3], process_noise=[1, 2, 3])


def test_a_large_equation_matches_scipy_and_its_error_estimate_is_of_the_right_order():
    rng = np.random.default_rng(0)
    a1, a2, b2, c1 = rng.standard_normal((4, 200, 200)) / np.sqrt(200)
    a1, a2 = 0.5 * a1 + 2 * np.eye(200), 0.8 * a2
    data = ck.Interconnection.series([ck.Subsystem.from_matrices("stage", a2, b2)]).simulate(420, seed=1)
    result, exact = ck.solve_sylvester(a1, c1, data), linalg.solve_sylvester(a2, -a1, -b2 @ c1)
    error = np.abs(result.theta - exact).max() / np.abs(exact).max()
    assert error < 1e-10
    assert error / 100 < result.error < 100 * error
