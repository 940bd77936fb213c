"""What speaks against a fit."""

from __future__ import annotations

from dataclasses import dataclass

from cascadekit.errors import SolveError
from cascadekit.identification import caveats, structure
from cascadekit.identification.fit import PlantFit


@dataclass(frozen=True, kw_only=True)
class Findings:
    """Each finding is a message with its remedy, or None where its check passed or does not apply.

    Attributes:
        couplings: what the stages are seen to depend on beyond what was declared, however weakly.
        contradiction: those couplings that matter whatever the gain.
        wrong_model: the log of a known stage follows other dynamics.
        poor_excitation: the experiment's apparent excitation is only noise.
        narrow_excitation: an input moves in one event, or at one frequency.
        missing_dynamics: the one-step errors are too smooth to be noise.
        poor_prediction: a fit from sensors hardly predicts samples that it has not seen.
        unchecked_noise: the fit has no sample to spare, so it cannot show noise.
    """

    couplings: tuple[structure.Coupling, ...] = ()
    contradiction: str | None = None
    wrong_model: str | None = None
    poor_excitation: str | None = None
    narrow_excitation: str | None = None
    missing_dynamics: str | None = None
    poor_prediction: str | None = None
    unchecked_noise: str | None = None

    @classmethod
    def against(cls, fit: PlantFit) -> Findings:
        """Run every check on a fit to logged states."""
        couplings = tuple(structure.undeclared_couplings(fit))
        return cls(
            couplings=couplings,
            contradiction=structure.contradiction(fit, couplings),
            wrong_model=caveats.wrong_model(fit),
            poor_excitation=caveats.poor_excitation(fit),
            narrow_excitation=caveats.narrow_excitation(fit),
            missing_dynamics=caveats.missing_dynamics(fit),
            unchecked_noise=caveats.unchecked_noise(fit),
        )

    @property
    def root_cause(self) -> str | None:
        """A fault that makes the whole fit misleading, so that no other diagnosis can rest on it."""
        return self.contradiction or self.poor_excitation

    def explained(self, failure: SolveError) -> SolveError:
        """Return `failure` together with whatever is wrong with the data."""
        if self.root_cause:
            return SolveError(f"No gain could be trusted. {self.root_cause} On the fit as it stands: {failure}")
        texts = str(failure), self.narrow_excitation, self.missing_dynamics, self.poor_prediction
        return SolveError(" ".join(filter(None, texts)))
