"""Two yardsticks for rigs.py. Each is an offset-free LQG, tuned by a sweep against the rig's own task.

The *oracle* is given the true linear model. The *rival* is given a subspace model of the log.
"""

import itertools

import numpy as np
import scipy.linalg as sl
from rig import loop_figures

NOISE = 0.03  # the most sensor noise allowed in an input, as a share of its range


def subspace(U, Y):
    """Return A, B, C and the noise by a predictor-based subspace fit. AIC picks the past window, and BIC the order."""
    su, sy = U.std(axis=1, keepdims=True), Y.std(axis=1, keepdims=True)
    Z = np.vstack([(U - U.mean(axis=1, keepdims=True)) / su, (Y - Y.mean(axis=1, keepdims=True)) / sy])
    m, ny, T, most = len(U), len(Y), Z.shape[1], 45
    past = np.vstack([np.ones((1, T - most))] + [Z[:, most - i : T - i] for i in range(1, most + 1)])
    now, r = Z[m:, most:], m + ny

    def varx(p):
        D = past[: 1 + p * r]
        F = np.linalg.lstsq(D.T, now.T, rcond=None)[0].T
        return np.linalg.slogdet(np.atleast_2d(np.cov(now - F @ D)))[1] + 2 * F.size / D.shape[1], F[:, 1:]

    p = min((3, 5, 8, 12, 16, 22, 30, 37, 45), key=lambda p: varx(p)[0])
    F = varx(p)[1]
    H = np.vstack([np.hstack([F[:, i * r :], np.zeros((ny, i * r))]) for i in range(p)]) @ past[1 : 1 + p * r]
    V = np.linalg.svd(H - H.mean(axis=1, keepdims=True), full_matrices=False)[2]
    best = None
    for n in range(1, min(p * ny, 40) + 1):
        X, one = V[:n], past[:1]
        Cc = np.linalg.lstsq(np.vstack([X, one]).T, now.T, rcond=None)[0].T
        E = now - Cc @ np.vstack([X, one])
        G = np.linalg.lstsq(np.vstack([X, Z[:m, most:], E, one])[:, :-1].T, X[:, 1:].T, rcond=None)[0].T
        A, B, K, C, x, err = G[:, :n], G[:, n : n + m], G[:, n + m : -1], Cc[:, :n], X[:, 0], []
        if np.abs(np.linalg.eigvals(A - K @ C)).max() >= 1:
            continue
        for k in range(T - most):
            err.append(now[:, k] - C @ x - Cc[:, -1])
            x = A @ x + B @ Z[:m, most + k] + K @ err[-1] + G[:, -1]
        score = np.linalg.slogdet(np.atleast_2d(np.cov(np.array(err).T)))[1] + np.log(T) * n * (m + 2 * ny) / T
        if best is None or score < best[0]:
            best = score, A, B / su.T, sy * C, (sy * np.array(err).T).std(axis=1)
    return best[1:]


class LQG:
    """An LQR gain on a Kalman filter that also estimates a load at the input."""

    def __init__(self, rig, A, B, C, deviation, effort, trust):
        n, m = B.shape
        self.rig, span = rig, rig.limits[1] - rig.limits[0]
        H = C[rig.tracked] / np.array(list(rig.track.values()))[:, None]
        R = np.eye(m) * effort / span**2
        P = sl.solve_discrete_are(A, B, H.T @ H, R)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        self.A, self.B, self.C = (
            np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]),
            np.vstack([B, np.zeros((m, m))]),
            np.hstack([C, np.zeros((len(C), m))]),
        )
        V = np.diag(deviation**2)
        S = sl.solve_discrete_are(
            self.A.T, self.C.T, (trust * span) ** 2 * sl.block_diag(B @ B.T, np.eye(m) * (20 / rig.horizon) ** 2), V
        )
        self.L = S @ self.C.T @ np.linalg.inv(self.C @ S @ self.C.T + V)
        steady = np.linalg.solve(
            np.block([[A - np.eye(n), B], [C[rig.tracked], np.zeros((m, m))]]), np.eye(n + m)[:, n:]
        )
        self.K, self.N, self.x = np.hstack([K, -np.eye(m)]), steady[n:] - K @ steady[:n], np.zeros(n + m)

    def matrices(self):
        keep, F = np.eye(len(self.A)) - self.L @ self.C, self.A + self.B @ self.K
        return F @ keep, F @ self.L, self.K @ keep, self.K @ self.L

    def step(self, y, r):
        rig = self.rig
        x = self.x + self.L @ (y - rig.y0 - self.C @ self.x)
        u = np.clip(rig.u0 + self.K @ x + self.N @ (r - rig.y0[rig.tracked]), *rig.limits)
        self.x = self.A @ x + self.B @ (u - rig.u0)
        return u


def tuned(rig, A, B, C, deviation):
    """Return the LQG with the least error on the model, among those within the peak and the noise limit there."""
    best = None
    for effort, trust in itertools.product(np.geomspace(1e-2, 1e5, 12), np.geomspace(1e-4, 1, 9)):
        try:
            lqg = LQG(rig, A, B, C, deviation, effort, trust)
        except (np.linalg.LinAlgError, ValueError):
            continue
        _, ms, noise = loop_figures((A, B, C), lqg.matrices(), deviation, rig.limits[1] - rig.limits[0])
        excess = max(ms / rig.peak, noise / NOISE, 1)
        if not np.isfinite(excess) or (best and excess > best[0][0]):
            continue
        x, total, move = np.zeros(len(A)), 0, np.array(list(rig.track.values()))
        for k in range(rig.horizon):
            x = A @ x + B @ (
                lqg.step(rig.y0 + C @ x, rig.y0[rig.tracked] + move) - rig.u0 + rig.load * (k >= rig.horizon // 2)
            )
            total += np.abs(C[rig.tracked] @ x / move - 1).sum()
        if best is None or (excess, total) < best[0]:
            lqg.x[:] = 0
            best = (excess, total), lqg
    return best and best[1]


def oracle(rig):
    return tuned(rig, *rig.linear, rig.deviation)


def rival(rig, inputs, sensors):
    return tuned(rig, *subspace(inputs, sensors))


class PIDs:
    """Textbook PID loops in deviations, inner first. Each sets the set-point of the one before, or the input.

    A loop is (kp, ti, td, tf, b): kp [(b r − y) + (r − y) / (ti s) − td s y / (1 + tf s)], with s = (1 − 1/z) / dt.
    An integrator stops while it would push a clipped input further.
    """

    def __init__(self, loops, dt, limits=(-np.inf, np.inf)):
        self.loops, self.dt, self.limits = np.array(loops, float), dt, limits
        self.integral, self.slope, self.last = np.zeros((3, len(loops)))

    def step(self, y, r):
        gathered = np.zeros(len(y))
        for i, (kp, ti, td, tf, b) in reversed(list(enumerate(self.loops))):
            gathered[i] = kp * self.dt / ti * (r - y[i])
            self.slope[i] = (tf * self.slope[i] - kp * td * (y[i] - self.last[i])) / (tf + self.dt)
            r = kp * (b * r - y[i]) + self.integral[i] + gathered[i] + self.slope[i]
        u, self.last = np.clip(r, *self.limits), np.array(y)
        push = (r - u) * np.cumprod([1, *np.sign(self.loops[:-1, 0])])
        self.integral += gathered * (push * gathered <= 0)
        return u

    def matrices(self):
        """Return (A, B, C, D) from [y; r] to u."""
        n, dt = len(self.loops), self.dt
        state, signal = np.eye(2 * n), np.eye(n + 1)
        A, B, c, d = np.zeros((2 * n, 2 * n)), np.zeros((2 * n, n + 1)), np.zeros(2 * n), signal[n]
        for i, (kp, ti, td, tf, b) in reversed(list(enumerate(self.loops))):
            y, gather, keep, slope = signal[i], kp * dt / ti, tf / (tf + dt), kp * td / (tf + dt)
            A[2 * i], B[2 * i] = state[2 * i] * np.isfinite(ti) + gather * c, gather * (d - y)
            A[2 * i + 1], B[2 * i + 1] = keep * state[2 * i + 1], slope * (1 - keep) * y
            c, d = kp * b * c + A[2 * i] + state[2 * i + 1], kp * (b * d - y) + B[2 * i] - slope * y
        return A, B, c[None], d[None]


def judge_pids(rig, loops, seed=0):
    """Return (pole radius, sensitivity peak, noise in u, mean error, final error) on a rig with one input."""
    pids = PIDs(loops, rig.dt, np.subtract(rig.limits, rig.u0[0]))
    A, B, C, D = pids.matrices()

    def step(y, r):
        return rig.u0 + pids.step(y - rig.y0, r[0] - rig.y0[-1])

    return *rig.margins(A, B[:, :-1], C, D[:, :-1]), *rig.run(step, seed)
