"""The plain records that a design is made of."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cascadekit.design.margins import Margins
from cascadekit.errors import ModelError
from cascadekit.findings import unstable_share
from cascadekit.identification.nominal import Ranks
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.plants import StateSpacePlants
from cascadekit.numerics.arrays import Array, ReadOnlyArrays


def recorded_structure(plant: Interconnection, records: int) -> Interconnection:
    """Return the plant whose stages a design's records describe: `Monolithic` merges the declared ones."""
    return plant if records == len(plant.stages) else plant.merged()


def check_model(model: Interconnection, plant: Interconnection, what: str) -> None:
    """Raise unless `model` gives the declared `plant` its dynamics. `what` names it in the message."""
    if not model.known or (model.sensors, model.exogenous) != (plant.sensors, plant.exogenous):
        raise ModelError(f"{what} must be known, with the plant's sensors, inputs and disturbances in their order.")
    model.with_dt(plant.dt, "the design")
    declared, running = set(plant.tracked), set(model.tracked)
    if not running <= declared <= set(plant.sensors):
        raise ModelError("A tracked signal is not a sensor, or has no reference. Track only sensors of the plant.")


def check_shapes(owner: object, shapes: Mapping[str, tuple[int, ...]], what: str) -> None:
    """Raise unless each array of `owner` that is named in `shapes` has that shape, and is finite."""
    for name, shape in shapes.items():
        if np.shape(array := getattr(owner, name)) != shape or not np.isfinite(array).all():
            raise ModelError(f"The {what}'s {name} has shape {np.shape(array)}. Give {shape}, with finite entries.")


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


@dataclass(frozen=True, eq=False, repr=False)
class Observer(ReadOnlyArrays):
    """The estimator of a design whose sensors y are not the whole state, and the gains that go with it.

    In deviations, the plant is x(k+1) = A x + B u + load_entry · d and y = C x, with constant loads d. Each sample

        [x̂; d̂]  = [x; d] + gain (y − C x)
        wanted = u₀ + design.gain [x̂; η] + load_feedback · d̂ + feedforward (r − r₀)

    and the next [x; d] is the model's step from [x̂; d̂] with the clipped input. Measured disturbances w add
    disturbance_gain · w to `wanted`, and disturbance_entry · w to that step. With a `path_gain`, a copy p of the
    model runs on w and the input path_gain · p + disturbance_gain · w. Then design.gain acts on x̂ − p alone, and
    path_gain · p is added to `wanted`.

    Attributes:
        model: the known plant with all its n states, followed by the internal models that run, whose state is η.
        load_entry: n × loads. There may be no loads.
        gain: (n + loads) × sensors.
        load_feedback: inputs × loads.
        feedforward: inputs × references, for the references of the declared plant.
        noise: the standard deviation of each sensor.
        disturbance_gain: inputs × disturbances; None for zero.
        disturbance_entry: (n + loads) × disturbances; None for where they enter the model.
        path_gain: inputs × n, or None.
        setpoint_pole: that of a first-order filter through which the references pass first, or None.
    """

    model: Interconnection
    load_entry: Array
    gain: Array
    load_feedback: Array
    feedforward: Array
    noise: Array
    disturbance_gain: Array | None = None
    disturbance_entry: Array | None = None
    path_gain: Array | None = None
    setpoint_pole: float | None = None

    def __post_init__(self) -> None:
        if self.disturbance_gain is None:
            vars(self)["disturbance_gain"] = np.zeros((len(self.model.inputs), len(self.model.disturbances)))
        if self.disturbance_entry is None:
            entry = StateSpacePlants.of(self.model).Bd[0] if self.model.disturbances else np.zeros((0, 0))
            vars(self)["disturbance_entry"] = np.pad(entry, [(0, max(len(self.gain) - len(entry), 0)), (0, 0)])
        super().__post_init__()

    def matrices(self) -> tuple[Array, Array, Array]:
        """Return A, B and C for the state [x; d]."""
        plant, (size, loads) = StateSpacePlants.of(self.model), self.load_entry.shape
        a = np.block([[plant.A[0], self.load_entry], [np.zeros((loads, size)), np.eye(loads)]])
        return a, np.pad(plant.B[0], [(0, loads), (0, 0)]), np.pad(plant.C, [(0, 0), (0, loads)])

    def error_dynamics(self) -> Array:
        """Return the matrix by which the error of the estimate moves on."""
        a, _, c = self.matrices()
        return a - a @ self.gain @ c

    def path_dynamics(self) -> Array:
        """Return the matrix by which the copy moves on. It is empty where there is none."""
        plant = StateSpacePlants.of(self.model)
        return np.zeros((0, 0)) if self.path_gain is None else plant.A[0] + plant.B[0] @ self.path_gain

    @staticmethod
    def shapes(plant: Interconnection, model: Interconnection, loads: int, copied: bool) -> dict[str, tuple[int, ...]]:
        """Return the shape of each array, for the declared `plant`. It is `copied` if it has a `path_gain`."""
        size, count, width = len(model.signals.physical), len(plant.sensors), len(plant.inputs)
        measured = len(plant.disturbances)
        fed = {"disturbance_gain": (width, measured), "disturbance_entry": (size + loads, measured)}
        fed |= {"path_gain": (width, size)} if copied else {}
        return (fed if measured else {}) | {
            "load_entry": (size, loads),
            "gain": (size + loads, count),
            "load_feedback": (width, loads),
            "feedforward": (width, len(plant.tracked)),
            "noise": (count,),
        }

    def check(self, plant: Interconnection) -> None:
        """Raise unless this observer suits the declared `plant`."""
        check_model(self.model, plant, "The observer's model")
        shapes = self.shapes(plant, self.model, np.shape(self.load_entry)[-1], self.path_gain is not None)
        check_shapes(self, shapes, "observer")
        if self.setpoint_pole is not None and not 0 < self.setpoint_pole < 1:
            raise ModelError(f"The observer's setpoint_pole is {self.setpoint_pole}. Give None, or between 0 and 1.")

    def __repr__(self) -> str:
        size, loads = self.load_entry.shape
        return f"Observer({size} states and {loads} load(s) from {len(self.noise)} sensor(s))"


@dataclass(frozen=True)
class Robustness:
    """How the loop fared on plants drawn from the uncertainty of the fit. An estimate, not a proof.

    Attributes:
        cause: "noise" where the residuals show any, else "rounding".
        trials, unstable: how many plants were tried, and how many of their loops were unstable.
        radius: a pole radius that 95% of those loops stayed within.
        peak: a sensitivity peak that 90% of those loops stayed within, where that was worked out.
        worst, worst_of: the worst of each margin over some of the plants, where that was worked out, and which
            plants those were, such as "20 plants that fit".
    """

    cause: str
    trials: int
    unstable: int
    radius: float
    peak: float | None = None
    worst: Margins | None = None
    worst_of: str = ""

    @property
    def fragile(self) -> bool:
        """Whether too many loops were unstable for the gain to be trusted."""
        return unstable_share(self.unstable, self.trials) != "note" if self.cause == "noise" else self.unstable > 0

    @property
    def hopeless(self) -> bool:
        """Whether the noise makes it all but certain that the gain fails on the true plant."""
        return self.cause == "noise" and unstable_share(self.unstable, self.trials) == "refusal"
