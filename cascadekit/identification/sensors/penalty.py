"""What an equation's form costs when equations are compared, in units of −2 log likelihood."""

from __future__ import annotations

import math

import numpy as np

from cascadekit.identification.sensors.equation import Orders, denominator
from cascadekit.numerics.arrays import Array

# A pole with a real part below the first of these costs as much as the second's number of coefficients.
_RINGING, _RINGING_COST = -0.5, 3
# A pole or a zero is at 1 if the log spans fewer than so many of its time constants.
TIME_CONSTANTS = 5
# A pole at 1 that zeros cancel must lower the mean square error by this factor.
_CANCELLED_COST = 2.0


def penalty(orders: Orders, coefficients: Array, samples: int, records: int) -> float:
    """Return that of the Bayesian information criterion, corrected for a short log, and more for unlikely forms.

    - A long lag is one choice among many.
    - Sampling a physical plant gives no pole near −1. A fit with one mostly imitates a fraction of a sample's delay.
    - A pole at 1 that zeros cancel imitates a drift. No input can move it, so it would spoil every loop.
    """
    ringing = int((np.roots(denominator(coefficients[: orders.order])).real < _RINGING).sum())
    parameters = orders.parameters + orders.trend * records + _RINGING_COST * ringing
    criterion = parameters * math.log(samples) * samples / max(samples - parameters - 1, 1)
    delays = 2 * sum(math.log1p(term.lag) for term in orders.terms)
    return criterion + delays + samples * math.log(_CANCELLED_COST) * _cancels_at_rest(orders, coefficients, samples)


def _cancels_at_rest(orders: Orders, coefficients: Array, samples: int) -> bool:
    """Return whether A and every numerator have a root at 1. Near it, each is about its first two coefficients."""
    own, *numerators, _ = orders.split(coefficients)
    polynomials = [np.append(own, 1), *(np.append(numerator, 0) for numerator in numerators)]
    return bool(numerators) and all(abs(p[0]) * samples < TIME_CONSTANTS * abs(p[1]) for p in polynomials)
