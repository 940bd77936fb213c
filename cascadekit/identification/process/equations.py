"""A process model as a sensor's difference equation, which is the form that the rest of the library takes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from cascadekit.identification.process.path import ProcessPath
from cascadekit.identification.sensors.equation import Orders, Term
from cascadekit.numerics.arrays import Array


def polynomials(paths: Sequence[ProcessPath], gains: Array, lags: Sequence[int]) -> tuple[Array, list[Array]]:
    """Return the equation's aᵢ and each path's bᵢ, where the paths' dead times start from these whole `lags`."""
    factors = [path.factors()[path.held :] for path in paths]
    shared = [np.array([0.0, 1.0])] * paths[0].integrates
    numerators = [
        gain * _product([path.numerator(lag), *(f for other in factors if other is not own for f in other)])
        for path, gain, lag, own in zip(paths, gains, lags, factors, strict=False)
    ]
    # A = ∇ⁿ + (1 − ∇) Σ aᵢ ∇ⁱ, so each aᵢ sums the coefficients of A up to its own.
    return np.cumsum(_product([*shared, *(factor for own in factors for factor in own)]))[:-1], numerators


def stacked(models: Sequence[tuple[Sequence[ProcessPath], Array]]) -> tuple[Orders, Array]:
    """Return one form that holds all these paths and gains, with a term for each dead time, and their coefficients."""
    lags = [[int(path.delay) for path in paths] for paths, _ in models]
    found = [polynomials(*model, own) for model, own in zip(models, lags, strict=True)]
    sources, sizes = [path.source for path in models[0][0]], list(map(len, found[0][1]))
    terms = sorted({Term(*term) for own in lags for term in zip(sources, own, sizes, strict=True)})
    orders = Orders(len(found[0][0]), tuple(terms), drifts=False)
    places = dict(zip(terms, orders.places[1:-1], strict=True))
    coefficients = np.zeros((len(models), sum(map(len, orders.places))))
    for row, (own, numerators), whole in zip(coefficients, found, lags, strict=True):
        row[: orders.order] = own
        for source, lag, numerator in zip(sources, whole, numerators, strict=True):
            row[places[Term(source, lag, len(numerator))]] = numerator
    return orders, coefficients


def _product(factors: Sequence[Array]) -> Array:
    return reduce(np.convolve, factors, np.ones(1))
