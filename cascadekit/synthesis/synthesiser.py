"""What every visitor does around its own way of finding a gain: pose problems, check the answers, add an observer."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

from cascadekit.design.design import Design
from cascadekit.errors import ArgumentError, SolveError
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data, fit_of
from cascadekit.identification.sensors.fit import SensorsFit
from cascadekit.identification.states import informativity
from cascadekit.model.interconnection import Interconnection
from cascadekit.model.stage import Stage
from cascadekit.model.visitor import Visitor
from cascadekit.numerics.arrays import Array, check_choice, positive_number, real_matrix
from cascadekit.numerics.threads import single_threaded
from cascadekit.synthesis import controllability, fragility
from cascadekit.synthesis.assessment import assess
from cascadekit.synthesis.observer_design import observed_loop
from cascadekit.synthesis.pipeline import Pipeline
from cascadekit.synthesis.problem import GainTerm, Problem, problems, total_gain
from cascadekit.synthesis.solution import Solution, operating_point
from cascadekit.synthesis.weights import Weight, weight_matrices


@dataclass(frozen=True, kw_only=True, eq=False)
class Synthesiser(Visitor, Pipeline):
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
    # Whether the stages are fitted as one.
    _merged: ClassVar[bool] = False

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
    def synthesise(self, plant: Interconnection, data: Data | None = None) -> Design:
        """Return a controller for `plant`. `data` is a log or its fit, and may be left out where all stages are known.

        Raises a CascadeError rather than return a gain that fails on the fitted plant, and gives a
        CascadeWarning where the data leave doubt that it holds on the true one.
        """
        return self._design(plant, data)

    def visit_plant(self, plant: Interconnection, argument: Any = None) -> Design:
        """Answer `plant.accept(synthesiser, data)`, which is `synthesise` by another name."""
        return self.synthesise(plant, argument)

    def visit_stage(self, stage: Stage, carried: Any) -> Any:
        """Do nothing. A `solve` that works stage by stage overrides this, and calls `walk`."""
        return carried

    @property
    def _accepts_short_data(self) -> bool:
        return False

    def _posed(self, problem: Problem) -> Problem:
        return problem

    def _fit(self, plant: Interconnection, data: Data | None) -> Fit:
        controllability.check_trackable(plant)
        weight_matrices(plant, self.state_weight, self.input_weight)
        return fit_of(plant, data, self.estimator, self._merged)

    def _choose(self, fit: Fit) -> Solution:
        """Return the first gain that is not fragile, or else the one that is least so."""
        nominal, weights = fit.nominal, weight_matrices(fit.plant, self.state_weight, self.input_weight)
        if nominal.undetermined and not self._accepts_short_data:
            raise informativity.too_little_data(nominal).error()
        if weights is not None and isinstance(fit, SensorsFit):
            weights = fit.padded(weights[0]), weights[1]
        found: list[Solution] = []
        failures: list[SolveError] = []
        for problem in problems(nominal, self.decay, weights, self._usual_weight):
            try:
                found.append(self._attempt(fit, self._posed(problem)))
            except SolveError as failure:
                failures.append(failure)
            if found and found[-1].sound:
                break
        best = min(found, key=lambda solution: (solution.robustness.unstable, solution.peak), default=None)
        if best is None and nominal.undetermined:
            raise informativity.too_little_data(nominal).error()
        if (best is None or best.robustness.fragile) and not fit.misleading:
            controllability.check_controllable(problem, self.decay or 1.0)
        if best is None:
            options = ["Record a cleaner or longer log, or shorten the chain"]
            options += ["ask for less decay"] if self.decay else []
            options += ["put weight on every mode that lies on the unit circle"] if weights else []
            raise SolveError(f"{str(failures[0]).rstrip('.')}. {'; or '.join(options)}.")
        return best

    def _attempt(self, fit: Fit, problem: Problem) -> Solution:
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
        if isinstance(fit, SensorsFit):
            fragility.check_fitted(fragility.regulator_loop(problem, gain), self.decay)
            loop, observer = observed_loop(problem, fit, gain)
            law = replace(loop.law, input_unit=problem.scale[problem.plant.signals.inputs])
            return Solution(fit, law, assess(fit, replace(loop, law=law)), problem, answer, gain, observer)
        loop = fragility.regulator_loop(problem, gain, operating_point(problem))
        return Solution(fit, loop.law, fragility.assess_poles(problem, loop, self.decay), problem, answer, gain, None)
