"""Solve a Sylvester equation whose second system is known only through data."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cascadekit.data.dataset import DataSet, check_data
from cascadekit.errors import ArgumentError, DataError, SolveError
from cascadekit.findings import Finding, announce
from cascadekit.numerics.arrays import Array, StaysReadOnly, check_choice, frozen, positive_count, real_matrix
from cascadekit.numerics.threads import single_threaded
from cascadekit.progress import progress
from cascadekit.sylvester.equation import Answer, solve
from cascadekit.sylvester.fit import DataFit, fit_data
from cascadekit.sylvester.schur import Schur

# A solution gets a warning where this share of it rests on noise, or where its relative error is above this.
_MOSTLY_NOISE, _LARGE_ERROR = 0.5, 0.1


@dataclass(frozen=True, eq=False, repr=False)
class SylvesterSolution(StaysReadOnly):
    """The solution of A₂Θ − ΘA₁ = −B₂C₁, and how well the data support it.

    Attributes:
        theta: Θ = X₋G, n₂ × n₁.
        G: T × n₁, with X₊G = X₋GA₁ and U₋G = C₁. Its rows outside `window` are zero.
        solution: Which G this is: "least-squares" or "minimum-norm".
        window: The samples that were used.
        offset: Whether a constant was fitted, so that 1ᵀG = 0.
        rank, full_rank: The rank of [X₋; U₋] with that constant, and its number of rows.
        residual: The largest share of a state's record that no linear model explains.
        error: An estimate, not a bound, of ‖ΔΘ‖ / ‖[Θ; C₁]‖ with each signal scaled to its size in the
            data. Where there are no more samples than `rank` it can count only rounding error.
    """

    theta: Array
    G: Array
    solution: str
    window: range
    offset: bool
    rank: int
    full_rank: int
    residual: float
    error: float
    _factor: Array = field(repr=False)

    @property
    def norm(self) -> float:
        """‖G‖_F, the factor by which the paper's bound lets noise into Θ."""
        return float(np.hypot.reduce(np.abs(self.G), axis=None))

    @cached_property
    def condition(self) -> float:
        """The condition number of the scaled [X₋; U₋], over the directions that it excites."""
        return float(np.linalg.cond(self._factor)) if self.rank else 1.0

    def __repr__(self) -> str:
        caveat = " (rounding only: no spare samples show the noise)" * (len(self.window) <= self.rank)
        return (
            f"Sylvester solution from data, {self.theta.shape[0]} x {self.theta.shape[1]}, {self.solution}\n"
            f"  samples          {self.window[0]} to {self.window[-1]}{', with an offset' * self.offset}\n"
            f"  rank             {self.rank} of {self.full_rank}, condition number {self.condition:.3g}\n"
            f"  norm of G        {self.norm:.4g}\n"
            f"  residual         {self.residual:.2g}\n"
            f"  estimated error  {self.error:.2g}{caveat}"
        )


@single_threaded()
def solve_sylvester(
    A1: Any,
    C1: Any,
    data: DataSet,
    *,
    solution: Literal["least-squares", "minimum-norm"] = "least-squares",
    window: int | None = None,
) -> SylvesterSolution:
    """Solve A₂Θ − ΘA₁ = −B₂C₁, where `data` records the one stage x₊ = A₂x + B₂u.

    Args:
        A1, C1: the known system, n₁ × n₁ and m × n₁.
        data: a log of the other.
        solution: "least-squares" takes G in the row space of [X₋; U₋]; "minimum-norm" takes the G of least Frobenius
            norm, as the paper does.
        window: try every run of this many samples, and keep the one with the smallest ‖G‖_F.

    Returns:
        G with X₊G = X₋GA₁ and U₋G = C₁, and Θ = X₋G as `theta`.

    Raises:
        DataError: the data are not informative.
        SolveError: the spectra of A₁ and A₂ meet.

    >>> data = DataSet([1.0, 0.0, 2.0], {"tank": [0.0, 1.0, 0.5, 2.25]})
    >>> solve_sylvester([[1.0]], [[1.0]], data).theta.round(9).tolist()
    [[2.0]]
    """
    check_choice(solution, "solution", ("least-squares", "minimum-norm"))
    a1, c1, signals = _checked(A1, C1, data)
    length = data.samples if window is None else positive_count(window, "window")
    if length > data.samples:
        raise ArgumentError(f"window is {length}, but there are {data.samples} samples. Give at most that.")
    least_norm = solution == "minimum-norm"
    found = solve(fit_data(*signals, data.offset, least_norm=least_norm), a1, c1, least_norm=least_norm)
    start = 0
    if length < data.samples:
        start, found = _best_window(signals, found.fit, a1, c1, length, least_norm)
    warn_if_doubtful(found, stacklevel=3)
    fit = found.fit
    return SylvesterSolution(
        theta=frozen(found.theta),
        G=frozen(np.pad(found.g, [(start, data.samples - start - length), (0, 0)])),
        solution=solution,
        window=range(start, start + length),
        offset=fit.offset,
        rank=fit.rank,
        full_rank=len(fit.scale),
        residual=float(np.linalg.norm(fit.residual, axis=1).max()),
        error=found.error,
        _factor=fit.factor,
    )


def is_informative(A1: Any, C1: Any, data: DataSet) -> bool:
    """Return whether the data determine Θ: im [Θ; C₁] ⊂ im [X₋; U₋] (eq:dataInformativityCondition).

    That is weaker than full row rank. Raises SolveError where the spectra meet, as there is then no one Θ.
    """
    a1, c1, signals = _checked(A1, C1, data)
    try:
        solve(fit_data(*signals, data.offset), a1, c1)
    except DataError:
        return False
    return True


def warn_if_doubtful(found: Answer, stacklevel: int) -> None:
    """Warn where noise may have moved the solution by a tenth or more. `stacklevel` counts from the caller."""
    if found.noise_share > _MOSTLY_NOISE:
        cause = "rests on variation of the states that is no larger than their noise, and may be far off"
    elif found.error > _LARGE_ERROR:
        cause = f"has an estimated error of {found.error:.0%} from noise"
    else:
        return
    remedy = "Record more samples, with a stronger input that does not depend on the states."
    announce([Finding.of("noisy-solution", f"The solution {cause}. {remedy}")], stacklevel + 1)


def require_undisturbed(data: DataSet) -> None:
    """Raise for a log with measured disturbances, whose effect the equation would take for that of the inputs."""
    if data.n_disturbances:
        raise DataError("The data-driven Sylvester equation takes no `disturbances`. Give them as further inputs.")


def _checked(A1: Any, C1: Any, data: DataSet) -> tuple[Schur, Array, tuple[Array, Array, Array]]:
    """Return A₁ factorised, C₁, and X₋, X₊ and U₋."""
    check_data(data)
    require_undisturbed(data)
    if len(data.sizes) != 1:
        raise DataError(f"The data hold the stages {list(data.sizes)}. Give a DataSet of the one unknown stage.")
    a1, c1 = real_matrix(A1, "A1"), real_matrix(C1, "C1")
    if a1.size == 0 or a1.shape[0] != a1.shape[1]:
        raise ArgumentError(f"A1 has shape {a1.shape}. Give a square matrix with at least one row.")
    if c1.shape != (data.n_inputs, len(a1)):
        raise ArgumentError(
            f"C1 has shape {c1.shape}. Give {(data.n_inputs, len(a1))}: a row for each input in the data, "
            "and a column for each of A1."
        )
    return Schur.of(a1), c1, (*data.transitions(*data.sizes), data.inputs)


def _best_window(
    signals: tuple[Array, Array, Array], whole: DataFit, a1: Schur, c1: Array, length: int, least_norm: bool
) -> tuple[int, Answer]:
    """Return the start and the solution of the window with the smallest ‖G‖_F (remark:minmize-norm-G).

    A short window shows little of its noise, so each is judged by the noise of the whole record.
    """
    n = len(whole.noise)
    best: tuple[float, int, Answer] | None = None
    for start in progress(range(len(whole.weights) - length + 1), "windows"):
        x_minus, x_plus, u_minus = (signal[:, start : start + length] for signal in signals)
        fit = fit_data(x_minus, x_plus, u_minus, whole.offset, least_norm=least_norm)
        fit = replace(fit, noise=np.maximum(fit.rounding, whole.noise * whole.scale[:n] / fit.scale[:n]))
        with contextlib.suppress(DataError, SolveError):
            found = solve(fit, a1, c1, least_norm=least_norm)
            norm = float(np.hypot.reduce(np.abs(found.g), axis=None))
            if best is None or norm < best[0]:
                best = norm, start, found
    if best is None:
        raise DataError(
            f"No run of {length} samples determines the solution, though the whole record does. Give a "
            f"longer window (full rank needs {len(whole.scale)} samples, and noise needs more), or none."
        )
    return best[1:]
