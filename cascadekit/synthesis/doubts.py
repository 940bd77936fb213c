"""Weigh what the checks found: which of it explains a failure, which is a warning, and which only a note."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from cascadekit.errors import CascadeWarning, DataWarning, FragileWarning, SolveError, StructureWarning
from cascadekit.numerics.arrays import Array
from cascadekit.synthesis import caveats, fragility, structure
from cascadekit.synthesis.identification import PlantFit
from cascadekit.synthesis.problem import Problem
from cascadekit.synthesis.records import Robustness


@dataclass(frozen=True)
class Doubts:
    """What speaks against a fit. `real_log` says that the data come from sensors, which are never exact."""

    fit: PlantFit
    real_log: bool = False

    @cached_property
    def _couplings(self) -> list[structure.Coupling]:
        return structure.undeclared_couplings(self.fit)

    @cached_property
    def contradiction(self) -> str | None:
        """How the data contradict the declared structure, whatever the gain."""
        return structure.contradiction(self.fit, self._couplings)

    @cached_property
    def poor_excitation(self) -> str | None:
        """How the experiment's apparent excitation is only noise."""
        return caveats.poor_excitation(self.fit)

    @property
    def root_cause(self) -> str | None:
        """A fault that makes the whole fit misleading, so that no other diagnosis can rest on it."""
        return self.contradiction or self.poor_excitation

    def explained(self, failure: SolveError) -> SolveError:
        """Return `failure` together with whatever is wrong with the data."""
        if self.root_cause:
            return SolveError(f"No gain could be trusted. {self.root_cause} On the fit as it stands: {failure}")
        texts = str(failure), caveats.narrow_excitation(self.fit), caveats.missing_dynamics(self.fit)
        return SolveError(" ".join(filter(None, texts)))

    def about(self, problem: Problem, gain: Array, robustness: Robustness) -> tuple[list[CascadeWarning], list[str]]:
        """Return the warnings about `gain`, and as notes the caveats that do not put it in doubt."""
        contradiction = structure.contradiction(self.fit, self._couplings, problem.in_user_units(gain))
        alarms: list[CascadeWarning] = [StructureWarning(contradiction)] if contradiction else []
        little_room = 1 - robustness.radius < (1 - problem.radius) / 2
        found = [
            (caveats.wrong_model(self.fit), True),
            (self.poor_excitation, True),
            (caveats.narrow_excitation(self.fit), little_room),
            (None if contradiction else caveats.missing_dynamics(self.fit), little_room),
            (caveats.unchecked_noise(self.fit), self.real_log),
            (
                problem.fallback and f"The usual tuning failed or was fragile, so a {problem.fallback} one was used.",
                False,
            ),
        ]
        alarms += [DataWarning(caveat) for caveat, serious in found if caveat and serious]
        if robustness.fragile:
            alarms.append(FragileWarning(fragility.explanation(problem, gain, robustness)))
        return alarms, [caveat for caveat, serious in found if caveat and not serious]
