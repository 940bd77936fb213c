"""Single loops as process engineers meet them: the plants, the logs that get recorded, and a judge on the true plant.

The plants are from the nine families of Åström and Hägglund's test batch (2004). A log is (u, y), or a list of such
records. At a bound of `peak`, a controller is *usable* if the true loop is stable with a sensitivity peak of at most
1.25 × `peak`. Its *load ratio* is its summed error after a load step, over that of `best_pid` for the true plant.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import linalg, optimize, signal

ANGLES = np.unique(np.r_[np.geomspace(1e-5, np.pi, 400), np.linspace(0.01, np.pi, 300)])


@dataclass(frozen=True)
class Process:
    """gain (1 − zero s) exp(−delay s) / Π(1 + lag s), and over s if it integrates. Lags may be complex pairs."""

    lags: tuple
    delay: float = 0.0
    gain: float = 1.0
    zero: float = 0.0
    integrates: bool = False
    sample: float | None = None

    @property
    def slow(self):
        """About the time that it takes to move."""
        return (np.real(sum(self.lags)) + self.delay + self.zero) * (10 if self.integrates else 1)

    @property
    def dt(self):
        """About a fifth of the apparent dead time."""
        lags = [*sorted(np.abs(self.lags), reverse=True), 0, 0]
        apparent = self.delay + self.zero + (sum(lags) if self.integrates else lags[1] / 2 + sum(lags[2:]))
        return self.sample or float(f"{max(min(apparent / 5.5, self.slow / 20), self.slow / 250):.2g}")

    @property
    def pace(self):
        return round(self.slow / self.dt)

    @cached_property
    def polynomials(self):
        """The exact sampled numerator and denominator, in powers of 1/z."""
        den = np.real(reduce(np.convolve, ([lag, 1] for lag in self.lags), np.array([1.0, 0][: 1 + self.integrates])))
        a, b, c, _ = signal.tf2ss(np.trim_zeros(self.gain * np.array([-self.zero, 1]), "f"), den)
        n, whole = len(a), int(self.delay / self.dt + 1e-9)
        part = max(self.delay - whole * self.dt, 0)
        full, late, early = (
            linalg.expm(np.block([[a, b], [np.zeros((1, n + 1))]]) * t) for t in (self.dt, self.dt - part, part)
        )
        now, before = (signal.ss2tf(full[:n, :n], e, c, 0)[0][0] for e in (late[:n, n:], late[:n, :n] @ early[:n, n:]))
        return np.r_[np.zeros(whole), np.r_[now, 0] + np.r_[0, before]], np.poly(full[:n, :n])

    def run(self, u):
        return signal.lfilter(*self.polynomials, u)


def two_pole(time, damping):
    return tuple(time * np.roots([1, -2 * damping, 1]))


def batch(P1, P2, P3, P4, P5, P6, P7, P8, P9):
    return [
        *(Process((t,), 1) for t in P1),
        *(Process((t, t), 1) for t in P2),
        *(Process((1, t, t)) for t in P3),
        *(Process((1,) * n) for n in P4),
        *(Process((1, a, a**2, a**3)) for a in P5),
        *(Process((1 - late,), late, integrates=True) for late in P6),
        *(Process((t, 1 - late), late, t) for t, late in P7),
        *(Process((1, 1, 1), zero=a) for a in P8),
        *(Process((1, *two_pole(t, 0.7))) for t in P9),
    ]


BATCH = batch(
    (0.3, 1, 10, 100),
    (0.1, 1, 10),
    (0.5, 10),
    (3, 8),
    (0.2, 0.8),
    (0.1, 0.5),
    ((2, 0.3), (10, 0.1)),
    (0.2, 1.1),
    (0.3, 1),
)
# Other members of the same families, on which nothing was developed.
HELD_BACK = batch((0.1, 3, 30), (0.4, 4), (0.1, 2), (4, 6), (0.5,), (0.3, 0.8), ((5, 0.5),), (0.6,), (0.6,))


def sensed(y, rng, noise=0.01, drift=0.0, pace=1):
    """Add white noise and a slow drift, each as a share of the range of y, and an offset."""
    keep = np.exp(-1 / pace)
    wander = signal.lfilter([(1 - keep**2) ** 0.5], [1, -keep], rng.standard_normal(len(y)))
    return 20 + y + np.ptp(y) * (noise * rng.standard_normal(len(y)) + drift * wander)


def levels(rng, count, hold):
    return np.repeat(rng.uniform(-1, 1, count // hold + 1), hold)[:count]


def rich(p, rng):
    """The experiment that the manual asks for."""
    u = levels(rng, max(1000, 15 * p.pace), max(p.pace // 5, 1))
    return u, sensed(p.run(u), rng, 0.004)


def bump(p, rng, before=None, after=5, drift=0.0):
    """One step from rest. An integrator gets a pulse."""
    before = max(p.pace // 3, 5) if before is None else before
    u = np.r_[np.zeros(before), np.ones(after * p.pace)]
    u[before + p.pace :] *= not p.integrates
    return u, sensed(p.run(u), rng, 0.01, drift, p.pace)


def under_pi(p, rng, reference, load=0.0, dither=0.0, firmness=0.6):
    """A log in closed loop with a PI, by default a sluggish one."""
    kp, ti = best_pid(p, 1.4, derivative=False)[:2]
    b, a = p.polynomials
    top, bottom = firmness * kp * np.array([1 + p.dt / ti, -1]), np.array([1.0, -1])
    add, times = np.polynomial.polynomial.polyadd, np.convolve
    noise, load = 0.01 * rng.standard_normal(len(reference)), load + 0 * reference
    error = reference - noise - p.run(load + dither)
    u = signal.lfilter(times(top, a), add(times(bottom, a), times(top, b)), error) + dither
    return u, 20 + p.run(u + load) + noise


LOGS = {
    "bump": bump,
    "bump at once": lambda p, rng: bump(p, rng, before=1),
    "bump with drift": lambda p, rng: bump(p, rng, drift=0.015),
    "bump cut short": lambda p, rng: bump(p, rng, after=2),
    "set-point changes": lambda p, rng: under_pi(p, rng, np.repeat([0.0] + [1] * 6 + [0] * 6, p.pace)),
}


def curved(p, rng, ratio):
    """An equal-percentage valve. Return the plants at the ends of the logged range, and the log."""
    u, a = levels(rng, 1500, max(p.pace // 5, 1)), np.log(ratio) / 2
    return [replace(p, gain=p.gain * np.exp(a * at)) for at in (-0.9, 0.9)], (
        u,
        sensed(p.run(np.expm1(a * u) / a), rng, 0.004),
    )


def drifting(p, rng, power):
    """The gain triples in the course of the log: evenly at a power of 1, and late at a higher one."""
    u, k = levels(rng, 1500, max(p.pace // 5, 1)), 1 + 2 * np.linspace(0, 1, 1500) ** power
    return [p, replace(p, gain=p.gain * k[-75])], (u, sensed(p.run(u * k), rng, 0.004))


def several(plants, rng):
    """A record of each plant."""
    inputs = [levels(rng, 500, max(p.pace // 5, 1)) for p in plants]
    return plants, [(u, sensed(p.run(u), rng, 0.004)) for p, u in zip(plants, inputs, strict=True)]


CHANGING = {
    "valve 2:1": lambda p, rng: curved(p, rng, 2),
    "valve 7:1": lambda p, rng: curved(p, rng, 7),
    "fouling": lambda p, rng: drifting(p, rng, 1),
    "late change": lambda p, rng: drifting(p, rng, 6),
    "three gains": lambda p, rng: several([replace(p, gain=p.gain * k) for k in (0.7, 2, 0.7)], rng),
    "two dead times": lambda p, rng: several(
        [replace(p, delay=p.delay + more * p.dt, sample=p.dt) for more in (0, 8)], rng
    ),
}


def disturbed(p, path, rng, follows=0.0):
    """Return (u, d, y). A logged d acts through the Process `path`, and the input already follows a share of it."""
    d = levels(rng, 1500, max(p.pace // 2, 1))
    u = follows * d + (0.3 if follows else 1) * levels(rng, 1500, max(p.pace // 5, 1))
    return u, d, sensed(p.run(u) + path.run(d), rng, 0.004)


def response(A, B, C, D, angles):
    T, Z = linalg.schur(A, output="complex")
    z, x = np.exp(1j * angles), np.repeat((Z.conj().T @ B)[:, None], len(angles), 1)
    for i in reversed(range(len(A))):
        x[i] = (x[i] + np.tensordot(T[i, i + 1 :], x[i + 1 :], 1)) / (z - T[i, i])[:, None]
    return np.tensordot((C @ Z)[0], x, 1) + D[0]


def closed(p, A, B, C, D):
    """Return A of the loop whose controller has y as its first input, and the plant's B and C."""
    b, a = (np.pad(x, (0, max(map(len, p.polynomials)) - len(x))) for x in p.polynomials)
    F, G, H = np.eye(len(a) - 1, k=1), b[1:, None], np.eye(1, len(a) - 1)
    F[:, 0] = -a[1:]
    return np.block([[F + G @ D[:, :1] @ H, G @ C], [B[:, :1] @ H, A]]), G, H


def judge(p, A, B, C, D):
    """Return (sensitivity peak, summed |error| after a unit load step); both are inf if the loop is unstable."""
    loop, G, _ = closed(p, A, B, C, D)
    if np.abs(np.linalg.eigvals(loop)).max() >= 1:
        return np.inf, np.inf
    gain = signal.freqz(*p.polynomials, ANGLES)[1] * response(A, B[:, :1], C, D[:, :1], ANGLES)[:, 0]
    x, total, load = np.zeros(len(loop)), 0.0, np.r_[G[:, 0], np.zeros(len(A))]
    for _ in range(60 * p.pace):
        x = loop @ x + load
        total += abs(x[0])
    return np.abs(1 / (1 - gain)).max(), total * p.dt


def best_pid(p, peak, derivative=True, noise_gain=10.0):
    """Return the (kp, ti, td, tf, 1) of least error after a load, within the peak and this RMS gain from noise to u."""
    n = 2 ** int(np.ceil(np.log2(30 * p.pace)))
    w, turn = 2 * np.pi * (np.arange(n // 2) + 0.5) / n, np.exp(1j * np.pi * np.arange(n) / n)
    (g, d), (G, D) = ((signal.freqz(*p.polynomials, at)[1], 1 - np.exp(-1j * at)) for at in (w, ANGLES))

    def loop(v):
        kp, ti, td, tf = np.exp(v)
        return np.sign(p.gain) * kp, ti * p.dt, td * p.dt * derivative, max(tf, td / 20) * p.dt * derivative, 1

    def cost(v):
        kp, ti, td, tf, _ = loop(v)
        k, K = (kp * (1 + p.dt / ti / s + td * s / (p.dt + tf * s)) for s in (d, D))
        if abs(np.unwrap(np.angle((1 + K * G) * np.exp(2j)))[-1] - 2) > 1:  # Nyquist's criterion
            return 1e3 + v[0]
        S, h = 1 / (1 + K * G), g / (1 + g * k) / d
        excess = max(np.abs(S).max() / peak, np.sqrt(np.trapezoid(np.abs(K * S) ** 2, ANGLES) / np.pi) / noise_gain, 1)
        return np.log(np.abs((np.fft.ifft(np.r_[h, h[::-1].conj()]) * turn).real).sum()) + 15 * np.log(excess)

    at = np.argmax(np.unwrap(np.angle(G * np.sign(p.gain))) < -3)
    v = np.log([0.2 / abs(G[at]), 8 / ANGLES[at], 0.5 / ANGLES[at], 0.1 / ANGLES[at]])
    for size in 0.7, 0.3, 0.1:
        v = optimize.minimize(
            cost, v, method="Nelder-Mead", options={"maxfev": 300, "initial_simplex": v + size * np.eye(5, 4, -1)}
        ).x
    return loop(v)


def rival(u, y, dt, integrates):
    """Return two lags and a dead time, fitted from rest to the simulated output. It is told of an integrator."""

    def model(v):
        lags = np.exp(v[: 2 - integrates].clip(-3, 9)) * dt
        return Process(tuple(lags), min(abs(v[2]), len(u) / 2) * dt, 1.0, 0.0, integrates, dt)

    def fit(v):
        columns = np.c_[model(v).run(u - u[0]), np.ones(len(u))]
        return (found := np.linalg.lstsq(columns, y)[0]), columns @ found - y

    starts = (
        [np.log(len(u) * a), np.log(len(u) * a / 4), len(u) * b] for a in (0.01, 0.1) for b in (0.003, 0.03, 0.12)
    )
    v = min(
        (optimize.least_squares(lambda v: fit(v)[1], start, max_nfev=25) for start in starts), key=lambda r: r.cost
    ).x
    return replace(model(v), gain=fit(v)[0][0])
