"""A simulated rig: nonlinear, with dead time, unlogged states, noisy sensors and a drifting load.

A controller sees only `Rig.log`. The rigs themselves are in rigs.py.

A controller is *usable* if the true linear loop is stable, its sensitivity peak is at most 1.25 × `peak`, and its
final error is under 0.05. Its *score* is its mean error in `Rig.run`, over that of the oracle in yardsticks.py.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as sl


@dataclass
class Rig:
    dt: float
    stages: dict  # stage name -> its sensors' names, upstream first
    flow: Callable  # (x, u, lines) -> dx/dt; `lines` holds what leaves each transport delay
    sense: Callable  # x -> the sensors' values, in the order of `stages`
    x0: list  # an equilibrium, with u0
    u0: list
    limits: tuple  # of every input
    noise: list  # each sensor's standard deviation
    track: dict  # sensor -> the set-point's move
    load: float  # a step added to every input halfway through the task
    horizon: int  # samples in the task
    samples: int  # samples in the log
    hold: int  # the experiment keeps each level this long
    amplitude: float
    delay: int = 0  # samples between the logged input and the plant
    lines: tuple = ()  # (index in x, samples) of each transport delay
    quantum: float = 0.0  # the sensors' resolution
    closed: bool = False  # the log is taken under a gentle controller, as the plant needs one
    peak: float = 2.0  # the largest sensitivity peak at the input that counts as robust
    substeps: int = 2
    spikes: float = 0.0  # the share of the log's readings that are wild

    @property
    def sensors(self):
        return [name for names in self.stages.values() for name in names]

    @property
    def inputs(self):
        return [f"u{j + 1}" for j in range(len(self.u0))]

    @property
    def tracked(self):
        return [self.sensors.index(name) for name in self.track]

    @cached_property
    def start(self):
        """The equilibrium with the contents of every delay."""
        return np.concatenate(
            [self.x0, np.tile(self.u0, self.delay), *[np.full(k, self.x0[i]) for i, k in self.lines]]
        ).astype(float)

    def step(self, z, u):
        n, m = len(self.x0), len(self.u0)
        x, queue, at = z[:n], np.concatenate([z[n : n + m * self.delay], u]), n + m * self.delay
        u, leaving, rest = queue[:m], [], [queue[m:]]
        for i, k in self.lines:
            leaving.append(z[at])
            rest.append(np.append(z[at + 1 : at + k], x[i]))
            at += k
        h = self.dt / self.substeps
        for _ in range(self.substeps):
            a = np.array(self.flow(x, u, leaving))
            b = np.array(self.flow(x + h / 2 * a, u, leaving))
            c = np.array(self.flow(x + h / 2 * b, u, leaving))
            x = x + h / 6 * (a + 2 * b + 2 * c + np.array(self.flow(x + h * c, u, leaving)))
        return np.concatenate([x, *rest])

    def read(self, z, rng):
        y = np.array(self.sense(z), float) + np.array(self.noise) * rng.standard_normal(len(self.noise))
        return np.round(y / self.quantum) * self.quantum if self.quantum else y

    @cached_property
    def y0(self):
        return np.array(self.sense(self.start), float)

    @cached_property
    def deviation(self):
        """Each sensor's standard deviation, with its resolution."""
        return np.hypot(self.noise, self.quantum / 12**0.5)

    @cached_property
    def linear(self):
        """The true (A, B, C) at the equilibrium."""

        def jacobian(f, at):
            return np.column_stack([(np.array(f(at + e)) - np.array(f(at - e))) / 2e-5 for e in 1e-5 * np.eye(len(at))])

        u0 = np.array(self.u0, float)
        return (
            jacobian(lambda z: self.step(z, u0), self.start),
            jacobian(lambda u: self.step(self.start, u), u0),
            jacobian(self.sense, self.start),
        )

    def log(self, seed=0):
        """Return (inputs, sensors), signals in rows. A slow random load, which is not logged, acts throughout."""
        rng, (A, B, C), m = np.random.default_rng([1, seed]), self.linear, len(self.u0)
        K, L = np.zeros(B.T.shape), np.zeros(C.T.shape)
        if self.closed:
            H = C[self.tracked] / np.array(list(self.track.values()))[:, None] * self.amplitude
            P = sl.solve_discrete_are(A, B, H.T @ H, np.eye(m))
            K = -np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)
            V = np.diag(self.deviation**2)
            S = sl.solve_discrete_are(A.T, C.T, B @ B.T * (0.1 * self.amplitude) ** 2, V)
            L = S @ C.T @ np.linalg.inv(C @ S @ C.T + V)
        levels = np.repeat(rng.uniform(-1, 1, (self.samples // self.hold + 1, m)), self.hold, axis=0) * self.amplitude
        z, guess, drift, U, Y = self.start, np.zeros(len(A)), np.zeros(m), [], []
        for k in range(self.samples):
            Y.append(self.read(z, rng))
            guess = guess + L @ (Y[-1] - self.y0 - C @ guess)
            U.append(np.clip(self.u0 + K @ guess + levels[k], *self.limits))
            guess = A @ guess + B @ (U[-1] - self.u0) if self.closed else guess
            drift = 0.99 * drift + 0.14 * 0.05 * self.amplitude * rng.standard_normal(m)
            z = self.step(z, U[-1] + drift)
        wild = (rng.random((len(C), self.samples)) < self.spikes) * rng.uniform(-50, 50, (len(C), self.samples))
        return np.array(U).T, np.array(Y).T + wild * self.deviation[:, None]

    def margins(self, Ac, Bc, Cc, Dc):
        """Return the pole radius, the sensitivity peak at the input, and the noise in u as a share of its range."""
        return loop_figures(self.linear, (Ac, Bc, Cc, Dc), self.deviation, self.limits[1] - self.limits[0])

    def run(self, step, seed=0):
        """Run the task with u = step(sensors, references). Return the mean and final |error|, as shares of the move."""
        rng, z, move = np.random.default_rng([2, seed]), self.start, np.array(list(self.track.values()))
        target, errors = self.y0[self.tracked] + move, []
        for k in range(self.horizon):
            u = np.clip(step(self.read(z, rng), target), *self.limits)
            z = self.step(z, u + self.load * (k >= self.horizon // 2))
            errors.append(np.abs((np.array(self.sense(z))[self.tracked] - target) / move).mean())
            if not errors[-1] < 1e3:
                return np.inf, np.inf
        return np.mean(errors), np.mean(errors[-self.horizon // 10 :])


def loop_figures(plant, controller, deviation, span):
    (A, B, C), (Ac, Bc, Cc, Dc) = plant, controller
    loop = np.block([[A + B @ Dc @ C, B @ Cc], [Bc @ C, Ac]])
    radius = np.abs(np.linalg.eigvals(loop)).max()
    if radius >= 1:
        return radius, np.inf, np.inf
    T, Z = sl.schur(loop.astype(complex), output="complex")
    out, m, w = np.hstack([Dc @ C, Cc]) @ Z, B.shape[1], np.geomspace(1e-4, np.pi, 300)
    into = Z.conj().T @ np.block([[B, B @ Dc], [np.zeros((len(Ac), m)), Bc]])
    G = np.array([out @ sl.solve_triangular(z * np.eye(len(T)) - T, into, check_finite=False) for z in np.exp(1j * w)])
    power = (np.abs((G[:, :, m:] + Dc) * deviation) ** 2).sum(axis=2)
    return (
        radius,
        np.linalg.norm(G[:, :, :m] + np.eye(m), 2, axis=(1, 2)).max(),
        np.sqrt(np.trapezoid(power, w, axis=0).max() / np.pi) / span,
    )
