"""A small, stable model that takes a plant's frequency response at chosen points of the unit circle.

Drive the plant by a generator w₊ = Sw, u = Lw whose eigenvalues are those points. Its steady state is x = Θw
with AΘ − ΘS = −BL, so CΘ holds the response there: the moments. A model (F, G, H) has the same moments if
HP = CΘ, where FP − PS = −GL. That fixes H for any choice of the poles, which are left to fit the rest.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from cascadekit.errors import SolveError
from cascadekit.numerics.arrays import TINY, Array
from cascadekit.numerics.signal_generator import signal_generator

_LIMIT = 12.0  # Each reflection coefficient is the tanh of a parameter no larger than this.
_OFF_CIRCLE = 1e-9  # The plant may have poles on the unit circle, so its response is taken this far outside.
_MOST_EVALUATIONS = 40  # The search for the poles only polishes a good start.
_MATCHED = 1e-10  # The relative error that is allowed in the moments.
_GAP_POINTS = 16  # The fit has so many points between each two frequencies,
_WIDE_POINTS, _WIDE_WEIGHT = 80, 0.1  # and so many of this weight over all frequencies,
_BELOW, _USUAL_LOWEST = 100, 0.1  # from this factor below the lowest one given, or below this in rad/sample.
_FASTEST = 0.1  # A pole nearer the origin counts as this near, so that its rate is finite.
_ON_CIRCLE = 1e-3  # A pole is on the circle if its rate is below this share of its distance from the angles.
_RATES = (1e-9, 0.01)  # The bounds on the least rate of decay that is asked of the model.
_LEAST_DIVISOR = 1e-12  # Keeps a reflection coefficient finite for real poles at 1 and −1.


class Moments(NamedTuple):
    """The moments CΘ of the plant (A, B, C), with each signal over its size in the data so that units do not matter."""

    values: Array
    A: Array
    B: Array
    C: Array
    input_scale: Array
    output_scale: Array


def interpolating_model(angles: Array, moments: Array, a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """Return a stable (F, G, H) with the moments CΘ of `signal_generator`, and near (A, B, C) elsewhere.

    All channels share one set of poles, repeated for each input, or for each output if those are fewer.
    """
    p, m = len(c), b.shape[1]
    values = moments.reshape(p, -1, m).transpose(1, 0, 2).reshape(-1, p * m)
    grid, weights = _grid(angles)
    points = (1 + _OFF_CIRCLE) * np.exp(1j * grid)
    response = np.array([(c @ np.linalg.solve(z * np.eye(len(a)) - a, b)).ravel() for z in points])
    size = np.linalg.norm(response, axis=1)
    weights = weights / np.maximum(size, max(np.linalg.norm(values, axis=1).max(), np.median(size), TINY))
    radius = _radius(np.linalg.eigvals(a), angles)
    everywhere = np.concatenate([np.exp(1j * angles), points])

    def outputs(parameters: Array) -> tuple[Array, Array, Array]:
        """Return H for one copy of the poles, P, and the response of the states on the grid."""
        states = _state_response(parameters, radius, everywhere)
        steady = _as_moments(states[: len(angles)], angles)
        return np.linalg.lstsq(steady, values)[0], steady, states[len(angles) :]

    def misfit(parameters: Array) -> Array:
        h, _, states = outputs(parameters)
        return (weights[:, None] * (states @ h - response)).ravel().view(float)

    starts = _fitted_poles(angles, values, points, response, weights), _damped_poles(angles)
    searches = [
        optimize.least_squares(
            misfit, _parameters(poles / radius), bounds=(-_LIMIT, _LIMIT), max_nfev=_MOST_EVALUATIONS
        )
        for poles in starts
    ]
    ranked = [search.x for search in sorted(searches, key=lambda search: search.cost)]
    for parameters in [*ranked, _parameters(starts[1] / radius)]:
        h, steady, _ = outputs(parameters)
        if np.abs(steady @ h - values).max() <= _MATCHED * np.abs(values).max():
            f, g = _realisation(parameters)
            h = h.reshape(-1, p, m)
            if m <= p:
                return np.kron(radius * f, np.eye(m)), np.kron(g, np.eye(m)), np.hstack(list(h))
            return np.kron(radius * f.T, np.eye(p)), np.vstack(list(h)), np.kron(g.T, np.eye(p))
    raise SolveError("The frequencies are too close together to match accurately. Give fewer, further apart.")


def _as_moments(values: Array, angles: Array) -> Array:
    """Return the real part of each row, followed by its imaginary part unless the angle is 0 or π."""
    kept = np.column_stack([np.ones(len(angles), bool), (angles > 0) & (angles < np.pi)])
    return np.stack([values.real, values.imag], axis=1)[kept]


def _grid(angles: Array) -> tuple[Array, Array]:
    """Return angles and weights for the fit: the gaps between `angles` count most, all else a little."""
    ordered = np.sort(angles)
    between = np.linspace(ordered[:-1], ordered[1:], _GAP_POINTS + 2)[1:-1].ravel()
    wide = np.geomspace(ordered[ordered > 0].min(initial=_USUAL_LOWEST) / _BELOW, np.pi, _WIDE_POINTS)
    return np.append(between, wide), np.append(np.ones(len(between)), np.full(len(wide), _WIDE_WEIGHT))


def _radius(poles: Array, angles: Array) -> float:
    """Return the largest radius for a pole, so that the model settles about as fast as the plant at worst.

    An unstable pole counts as its mirror image. One on the circle counts by its distance from the angles.
    """
    rates = np.abs(np.log(np.maximum(np.abs(poles), _FASTEST)))
    gaps = np.abs(np.abs(np.angle(poles))[:, None] - angles).min(axis=1)
    return math.exp(-np.clip(np.where(rates > _ON_CIRCLE * gaps, rates / 2, gaps / _BELOW).min(), *_RATES))


def _damped_poles(angles: Array) -> Array:
    """Return a pole near each point, as far inside as the next point is away: always well conditioned."""
    signed = np.concatenate([angles, -angles[(angles > 0) & (angles < np.pi)]])
    points = np.where(signed == np.pi, -1, np.exp(1j * signed))
    gaps = np.abs(points[:, None] - points) + 2 * np.eye(len(points))
    return points * np.exp(-gaps.min(axis=1) / 2)


def _fitted_poles(angles: Array, values: Array, points: Array, response: Array, weights: Array) -> Array:
    """Return the poles of S − GL, for the G that best fits W(z) (1 + L(zI − S)⁻¹G) = CΘ(zI − S)⁻¹G.

    That is linear in G, and exact where the plant's order is no higher than the model's.
    """
    s, first = signal_generator(angles, 1)
    resolvent = np.linalg.inv(points[:, None, None] * np.eye(len(s)) - s)
    rows = weights[:, None, None] * ((values.T - response[:, :, None] * first) @ resolvent)
    rows, target = rows.reshape(-1, len(s)), (weights[:, None] * response).ravel()
    g = np.linalg.lstsq(np.vstack([rows.real, rows.imag]), np.append(target.real, target.imag))[0]
    return np.linalg.eigvals(s - np.outer(g, first))


def _parameters(poles: Array) -> Array:
    """Return the parameters of the sections that have these poles, with the unstable ones mirrored."""
    poles = poles / np.maximum(np.abs(poles), 1) ** 2
    real = np.sort(poles[poles.imag == 0].real)
    pairs = [(z, z.conjugate()) for z in poles[poles.imag > 0]] + list(zip(real[::2], real[1::2], strict=False))
    reflections = [k.real for x, y in pairs for k in (-(x + y) / max(1 + (x * y).real, _LEAST_DIVISOR), x * y)]
    limit = math.tanh(_LIMIT - 1)
    return np.arctanh(np.clip(np.append(reflections, -real[len(real) // 2 * 2 :]), -limit, limit))


def _sections(parameters: Array) -> list[Array]:
    """Return the orthogonal matrices [F G; H J] of all-pass sections, which are stable for any parameters.

    With k = tanh of the parameters, the denominators are z² + k₁(1 + k₂)z + k₂, and z + k for an odd one out.
    """
    k, c = np.tanh(parameters), 1 / np.cosh(parameters)
    sections = [
        np.array([[-k1, -c1 * k2, c1 * c2], [c1, -k1 * k2, k1 * c2], [0, c2, k2]])
        for k1, k2, c1, c2 in zip(k[::2], k[1::2], c[::2], c[1::2], strict=False)
    ]
    return sections + [np.array([[-k[-1], c[-1]], [c[-1], k[-1]]])] * (len(k) % 2)


def _realisation(parameters: Array) -> tuple[Array, Array]:
    """Return F and G of the sections in series. Their states are orthonormal: FFᵀ + GGᵀ = I."""
    order, start = len(parameters), 0
    whole = np.eye(order + 1)
    for section in _sections(parameters):
        rows = [*range(start, start + len(section) - 1), order]
        whole[rows] = section @ whole[rows]
        start += len(section) - 1
    return whole[:order, :order], whole[:order, order:]


def _state_response(parameters: Array, radius: float, points: Array) -> Array:
    """Return (zI − radius · F)⁻¹G as a row for each point z, one section at a time."""
    drive, states = np.full((len(points), 1), 1 / radius), []
    for section in _sections(parameters):
        shifted = points[:, None, None] / radius * np.eye(len(section) - 1) - section[:-1, :-1]
        states.append(np.linalg.solve(shifted, section[:-1, -1]) * drive)
        drive = states[-1] @ section[-1:, :-1].T + section[-1, -1] * drive
    return np.hstack(states)
