"""What every synthesiser does around its own way of finding a gain: identify, solve, check, assemble."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

from cascadekit.data.dataset import DataSet
from cascadekit.design.design import Design
from cascadekit.design.parts import Observer, OperatingPoint, Robustness
from cascadekit.errors import ArgumentError, CascadeWarning, SolveError, StructureWarning
from cascadekit.findings import first
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data, fit_of, logged
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.identification.states import informativity
from cascadekit.model.interconnection import Interconnection, check_plant
from cascadekit.model.stage import Stage
from cascadekit.model.visitor import Visitor
from cascadekit.numerics.arrays import Array, check_choice, positive_number, real_matrix
from cascadekit.numerics.threads import single_threaded
from cascadekit.synthesis import checks, controllability, fragility, result
from cascadekit.synthesis.observers.completion import observe
from cascadekit.synthesis.problem import GainTerm, Problem, problems, signal_sizes, total_gain
from cascadekit.synthesis.weights import Weight, weight_matrices


class _Solution(NamedTuple):
    problem: Problem
    terms: Sequence[GainTerm]
    gain: Array
    robustness: Robustness
    observer: Observer | None = None

    @property
    def peak(self) -> float:
        """The sensitivity peak, which is worked out only for a loop with an observer."""
        return self.robustness.peak or 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Synthesiser(Visitor):
    """Base of the visitors that design a controller. A subclass need only write `solve`.

    Args:
        decay: every closed-loop pole is to lie within this radius, which is at most 1.
        state_weight, input_weight: Q and R of the cost Σ xᵀQx + uᵀRu, in the user's units. Each is a number,
            a diagonal, a matrix, or a mapping from stage or signal names to these; what is left out weighs 1.
            Without either, the weights follow the size of each signal in the log and give moderate gains.
        estimator: "least-squares", "trajectory" for noise in the measured states, or "auto" to let each
            stage's residuals decide. It applies only where the whole state is logged.

    Where a stage is known only by its sensors, `solve` sees the states that the fit found, and its gain then acts on
    a Kalman filter's estimate of them. The weights are those of the sensors, and `decay` holds for the filter too.
    """

    decay: float | None = None
    state_weight: Weight = None
    input_weight: Weight = None
    estimator: Literal["auto", "least-squares", "trajectory"] = "auto"

    # The default cost of a state, against an input of the same size.
    _usual_weight: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        if self.decay is not None and positive_number(self.decay, "decay") > 1:
            raise ArgumentError(f"decay is {self.decay!r}. It is a pole radius: give one above 0, at most 1.")
        check_choice(self.estimator, "estimator", ("auto", "least-squares", "trajectory"))

    @abstractmethod
    def solve(self, problem: Problem) -> Array | Sequence[GainTerm]:
        """Return the K of u = K x for `problem`, or each stage's term of it. It is checked afterwards.

        Raise SolveError where there is none: a milder problem may then be tried.
        """

    @single_threaded()
    def synthesise(self, plant: Interconnection, data: DataSet | None = None) -> Design:
        """Return a controller for `plant`. `data` may be left out where every subsystem is known.

        Raises a CascadeError rather than return a gain that fails on the fitted plant, and gives a
        CascadeWarning where the data leave doubt that it holds on the true one.
        """
        plant = check_plant(plant).with_dt(None if data is None else logged(data).dt)
        self._check_request(plant, data and logged(data))
        weights = weight_matrices(plant, self.state_weight, self.input_weight)
        identified = self._fit(plant, data)
        if identified.nominal.undetermined and not self._accepts_short_data:
            raise informativity.too_little_data(identified.nominal).error()
        if weights is not None and isinstance(identified, SensorsFit):
            weights = identified.padded(weights[0]), weights[1]
        try:
            solution = self._choose(identified, weights)
        except SolveError as failure:
            if contradiction := first(identified.findings, "wrong-structure"):
                warnings.warn(contradiction.text, StructureWarning, stacklevel=3)
            raise identified.explained(failure) from None
        alarms, remarks = checks.weigh(identified, solution.problem, solution.gain, solution.robustness)
        alarms += self._own_alarms(identified, identified.data, solution.problem.in_user_units(solution.gain))
        for alarm in alarms:
            warnings.warn(alarm, stacklevel=3)
        return self._assemble(identified, solution, alarms, remarks)

    @property
    def label(self) -> str:
        """What a design calls its method."""
        return type(self).__name__

    def visit_plant(self, plant: Interconnection, argument: Any = None) -> Design:
        """Answer `plant.accept(synthesiser, data)`, which is `synthesise` by another name."""
        return self.synthesise(plant, argument)

    def visit_stage(self, stage: Stage, carried: Any) -> Any:
        """Do nothing. A `solve` that works stage by stage overrides this, and calls `walk`."""
        return carried

    @property
    def _accepts_short_data(self) -> bool:
        return False

    def _check_request(self, plant: Interconnection, data: DataSet | None) -> None:
        controllability.check_trackable(plant)

    def _own_alarms(self, identified: Fit, data: DataSet | None, gain: Array) -> list[CascadeWarning]:
        """Return what this method alone holds against its `gain`, which is in the user's units."""
        return []

    def _posed(self, problem: Problem) -> Problem:
        return problem

    def _fit(self, plant: Interconnection, data: Data | None) -> Fit:
        return fit_of(plant, data, self.estimator)

    def _choose(self, identified: Fit, weights: tuple[Array, Array] | None) -> _Solution:
        """Return the first gain that is not fragile, or else the one that is least so."""
        fit = identified.nominal
        found: list[_Solution] = []
        failures: list[SolveError] = []
        for problem in problems(fit, signal_sizes(fit), self.decay, weights, self._usual_weight):
            try:
                found.append(self._attempt(identified, self._posed(problem)))
            except SolveError as failure:
                failures.append(failure)
            if found and not found[-1].robustness.fragile and found[-1].peak <= checks.HIGH_PEAK:
                break
        best = min(found, key=lambda solution: (solution.robustness.unstable, solution.peak), default=None)
        if best is None and fit.undetermined:
            raise informativity.too_little_data(fit).error()
        if (best is None or best.robustness.fragile) and not identified.misleading:
            controllability.check_controllable(problem, self.decay or 1.0)
        if best is None:
            raise SolveError(f"{str(failures[0]).rstrip('.')}. {self._remedy(weights is not None)}")
        if best.robustness.hopeless:
            raise SolveError(fragility.explanation(best.problem, best.gain, best.robustness))
        return best

    def _attempt(self, identified: Fit, problem: Problem) -> _Solution:
        answer: Any = self.solve(problem)
        if not (isinstance(answer, Sequence) and answer and isinstance(answer[0], GainTerm)):
            joint = real_matrix(answer, f"The gain of {self.label}", SolveError)
            if joint.shape != problem.B.T.shape:
                raise ArgumentError(
                    f"{self.label}.solve returned shape {joint.shape}. Return {problem.B.T.shape}, as B transposed."
                )
            answer = [GainTerm.of_joint(stage, joint) for stage in problem.plant.stages]
        gain = total_gain(answer)
        informativity.check_determined(problem.fit, problem.scale, gain)
        if not isinstance(identified, SensorsFit):
            return _Solution(problem, answer, gain, fragility.assess(problem, gain, self.decay))
        fragility.check_fitted(problem, gain, self.decay)
        observer, robustness = observe(problem, identified, gain)
        return _Solution(problem, answer, gain, robustness, observer)

    def _assemble(
        self, identified: Fit, solution: _Solution, alarms: list[CascadeWarning], remarks: list[str]
    ) -> Design:
        fit, problem = identified.nominal, solution.problem
        gain = problem.in_user_units(solution.gain)
        if isinstance(identified, SensorsFit):
            point, demand = OperatingPoint(*identified.equilibrium()), None
        else:
            point = result.operating_point(problem)
            demand = checks.input_demand(fit, gain, point)
        return Design(
            identified.plant,
            gain,
            result.stage_records(problem, solution.terms),
            point,
            offset=fit.offset,
            method=self.label,
            decay=None if self.decay is None else float(self.decay),
            samples=0 if fit.log is None else fit.log.samples,
            robustness=solution.robustness,
            warnings=tuple(map(str, alarms)),
            notes=tuple(
                filter(
                    None,
                    [*(f.text for f in identified.findings if f.weighed(True).severity == "note"), *remarks, demand],
                )
            ),
            observer=solution.observer,
            sensor_fits=identified.sensor_fits,
        )

    def _remedy(self, weighted: bool) -> str:
        options = ["Record a cleaner or longer log, or shorten the chain"]
        options += ["ask for less decay"] if self.decay else []
        options += ["put weight on every mode that lies on the unit circle"] if weighted else []
        return "; or ".join(options) + "."
