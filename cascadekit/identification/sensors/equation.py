"""The difference equation of one sensor.

    A(q) y(t) = Σ Bₖ(q) sₖ(t) + constant + C(q) / (1 − drift · q⁻¹) e(t)

That is ARMAX, and ARIMAX as the drift nears 1 (Ljung, System Identification: Theory for the User, 1999).
Each source sₖ is an input or another sensor, and e is white. A and Bₖ are written in powers of the difference
∇ = 1 − q⁻¹, whose coefficients stay well conditioned however fast the log was sampled:

    A = ∇ⁿ + q⁻¹ Σᵢ aᵢ ∇ⁱ        Bₖ = q^(−lag) Σᵢ bᵢ ∇ⁱ
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cascadekit.numerics.arrays import Array, frozen


class Term(NamedTuple):
    """One numerator: the place of its source in [x; u], its first lag, and its number of coefficients."""

    source: int
    lag: int
    size: int

    @property
    def last_lag(self) -> int:
        """The oldest sample of the source that enters."""
        return self.lag + self.size - 1


@dataclass(frozen=True)
class Orders:
    """The form of an equation: the degree of A, the numerators, and the noise model.

    C has the degree of A, which white sensor noise needs, and `colour` more. With `drifts` it has another one.
    With a `trend` of 1 each record has a constant of its own, and with 2 a slope as well.
    """

    order: int
    terms: tuple[Term, ...]
    drifts: bool = True
    colour: int = 0
    trend: int = 0

    @property
    def noise_order(self) -> int:
        """The degree of C."""
        return self.order + self.drifts + self.colour

    @property
    def parameters(self) -> int:
        """The number of coefficients, the constant and the noise model's included."""
        return self.order + sum(term.size for term in self.terms) + 1 + self.noise_order + self.drifts

    @property
    def memory(self) -> int:
        """The oldest lag of any signal."""
        return max([self.order, *(term.last_lag for term in self.terms)])

    def split(self, coefficients: Array) -> list[Array]:
        """Return the aᵢ, each term's bᵢ and the constant, of one set of coefficients or of a stack."""
        return np.split(coefficients, np.cumsum([self.order, *(term.size for term in self.terms)]), axis=-1)

    @cached_property
    def places(self) -> list[Array]:
        """Where each of those parts lies among the coefficients."""
        return self.split(np.arange(self.order + sum(term.size for term in self.terms) + 1))

    def with_term(self, source: int, term: Term | None) -> Orders:
        """Return these orders with the numerator of `source` replaced, added, or for None removed."""
        terms = [other for other in self.terms if other.source != source] + ([term] if term else [])
        return replace(self, terms=tuple(sorted(terms)))


@cache
def difference_powers(count: int) -> Array:
    """Return the matrix whose row i holds the coefficients of ∇ⁱ in powers of q⁻¹."""
    index = np.arange(count)
    return frozen(special.comb(index[:, None], index) * (-1.0) ** index)


def difference(angles: Array, stride: int) -> Array:
    """Return ∇ at these frequencies in rad/sample. Over a stride, the delay in it is its first Padé approximant."""
    step = -np.expm1(-1j * angles)
    return stride * step / (1 + (stride - 1) / 2 * step)


def denominator(own: Array) -> Array:
    """Return A in powers of q⁻¹, from the aᵢ."""
    order = len(own)
    return difference_powers(order + 1)[order] + np.append(0, own @ difference_powers(order))


@dataclass(frozen=True, eq=False)
class Equation:
    """A fitted equation, for signals from which their centres have been subtracted.

    Attributes:
        sensor: its place in [x; u].
        stride: how many samples of the log were averaged into one. Lags count such samples.
        coefficients: the aᵢ, then the bᵢ of each term, then the constant.
        covariance_root: z times this is a possible error in them, for a standard normal z.
        moving_average, drift: the noise model; C is in powers of q⁻¹.
        deviation: the standard deviation of e.
        samples: how many the fit rests on.
    """

    sensor: int
    orders: Orders
    stride: int
    coefficients: Array
    covariance_root: Array
    moving_average: Array
    drift: float
    deviation: float
    samples: int

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` sets of coefficients that fit the data about as well as the best, in opposite pairs."""
        half = rng.standard_normal((-(-count // 2), len(self.covariance_root))) @ self.covariance_root
        return self.coefficients + np.stack([half, -half], axis=1).reshape(-1, len(self.coefficients))[:count]

    @property
    def denominator(self) -> Array:
        """A in powers of q⁻¹."""
        return denominator(self.coefficients[: self.orders.order])

    @property
    def poles(self) -> Array:
        """The roots of A, over one of the equation's samples."""
        return np.roots(self.denominator)

    def basis(self, angles: Array, realised: bool = False) -> tuple[Array, list[Array]]:
        """Return, at these frequencies in rad/sample, ∇ⁿ and the responses that the aᵢ and each term's bᵢ multiply.

        On averaged samples, a stride's delay is replaced by its first Padé approximant, and the sensor is one sample
        late. Dead time is exact, unless the response is to be that of the `realised` states, which approximate it too.
        """
        step, late = difference(angles, self.stride), np.exp(-1j * angles) if self.stride > 1 else 1.0

        def powers(lag: int, count: int) -> Array:
            return (1 - step) ** lag * step ** np.arange(count)[:, None]

        numerators = []
        for term in self.orders.terms:
            exact = 0 if realised else max(term.lag - 1, 0)
            numerators.append(late * np.exp(-1j * angles * self.stride * exact) * powers(term.lag - exact, term.size))
        return step**self.orders.order, [powers(1, self.orders.order), *numerators]

    def cleared(self, angles: Array) -> Array:
        """Return the factor that makes a polynomial of A, which on averaged samples has Padé's poles."""
        return (1 - (self.stride - 1) / 2 * np.expm1(-1j * angles)) ** self.orders.order

    def response(self, angles: Array, coefficients: Array, realised: bool = False) -> tuple[Array, list[Array]]:
        """Return A and each Bₖ at these frequencies, for one set of coefficients or a stack."""
        leading, bases = self.basis(angles, realised)
        own, *numerators = (part @ basis for part, basis in zip(self.orders.split(coefficients), bases, strict=False))
        return leading + own, numerators
