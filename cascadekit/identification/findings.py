"""A fit together with the findings against it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from cascadekit.errors import SolveError
from cascadekit.identification import caveats, structure
from cascadekit.identification.fit import PlantFit


@dataclass(frozen=True)
class Findings:
    """What speaks against a fit. `real_log` says that the data come from sensors, which are never exact."""

    fit: PlantFit
    real_log: bool = False

    @cached_property
    def couplings(self) -> list[structure.Coupling]:
        """What the stages are seen to depend on beyond what was declared."""
        return structure.undeclared_couplings(self.fit)

    @cached_property
    def contradiction(self) -> str | None:
        """How the data contradict the declared structure, whatever the gain."""
        return structure.contradiction(self.fit, self.couplings)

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
