"""The plain records that a design is made of."""

from __future__ import annotations

from dataclasses import dataclass

from cascadekit.identification.fit import Ranks
from cascadekit.model.interconnection import Interconnection
from cascadekit.numerics.arrays import Array, ReadOnlyArrays


def recorded_structure(plant: Interconnection, records: int) -> Interconnection:
    """Return the plant whose stages a design's records describe: `Monolithic` merges the declared ones."""
    return plant if records == len(plant.stages) else plant.merged()


@dataclass(frozen=True, eq=False)
class StageRecord(ReadOnlyArrays):
    """What the synthesis found for one stage, in the user's units.

    The control law is u = Σ gain · ζ over the stages, with ζ = modes · x_i − transform · x_upstream, where
    x_upstream stacks the states of all earlier stages.

    Attributes:
        gain: m × k, for the k modes that were moved. A stage that needs no feedback has k = 0.
        modes: k × n_i. Its rows span a left invariant subspace, modes · A_i = S · modes. It is the
            identity where all modes were moved, and for a joint gain.
        transform: the Υ with Υ A_cl − S Υ = modes · C, where A_cl is the upstream closed loop and C is what
            the stage hears of it. It is zero for a joint gain.
        status: what the solver of the gain reported.
        alpha: the α that a RobustLMI stage attained; otherwise None.
        dynamics: [A_i, coupling], over the stage's states and then the signals that it hears.
        estimator: "known", "least-squares" or "trajectory".
        ranks: of the stage's regressor [X_i; what it hears], with the offset's row if any.
        conditioning: the condition number of that regressor once each signal has unit size.
        residual: the root mean square one-step error of each state.
    """

    name: str
    gain: Array
    modes: Array
    transform: Array
    status: str
    alpha: float | None
    dynamics: Array
    estimator: str
    ranks: Ranks
    conditioning: float
    residual: Array

    def __repr__(self) -> str:
        moved = f"{len(self.modes)} of {len(self.dynamics)} modes moved"
        fit = f"rank {self.ranks}, conditioning {self.conditioning:.3g}"
        return f"StageRecord({self.name!r}: {moved}, {'known' if self.estimator == 'known' else fit})"


@dataclass(frozen=True, eq=False)
class OperatingPoint(ReadOnlyArrays):
    """The equilibrium that the controller holds: u = input + gain · (x − state).

    `state` covers the measured states; those of an internal model rest at zero.
    """

    state: Array
    input: Array


@dataclass(frozen=True)
class Robustness:
    """How the loop fared on plants drawn from the uncertainty of the fit. An estimate, not a proof.

    Attributes:
        cause: "noise" where the residuals show any, else "rounding".
        trials, unstable: how many plants were tried, and how many of their loops were unstable.
        radius: a pole radius that 95% of those loops stayed within.
    """

    cause: str
    trials: int
    unstable: int
    radius: float

    @property
    def fragile(self) -> bool:
        """Whether too many loops were unstable for the gain to be trusted."""
        return self.unstable > (self.trials // 50 if self.cause == "noise" else 0)

    @property
    def hopeless(self) -> bool:
        """Whether the noise makes it all but certain that the gain fails on the true plant."""
        return self.cause == "noise" and self.unstable >= 0.9 * self.trials
