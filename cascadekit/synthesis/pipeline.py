"""The one way from a log to a design: fit, solve, judge on the plants that fit, weigh the findings, assemble."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cascadekit.design.design import Design
from cascadekit.design.law import ControlLaw
from cascadekit.design.parts import Robustness
from cascadekit.design.reliance import beyond_band
from cascadekit.errors import SolveError
from cascadekit.findings import Finding, announce
from cascadekit.identification.fit import Fit
from cascadekit.identification.identify import Data, log_of
from cascadekit.identification.nominal import OperatingPoint
from cascadekit.model.interconnection import Interconnection, check_plant

# These doubt the fit only at speeds that the log did not try, so they count where the loop has little margin.
_EXTRAPOLATION = ("narrow-excitation", "missing-dynamics")


@dataclass(frozen=True, eq=False)
class Candidate(ABC):
    """A control law, however it was found, and how it fares on the plants that fit."""

    fit: Fit
    law: ControlLaw
    robustness: Robustness

    @abstractmethod
    def parts(self) -> dict[str, Any]:
        """Return the fields of `Design` that hold what the law was made of."""

    @abstractmethod
    def remedy(self) -> str:
        """Say what would make the loop hold on more of the plants."""

    @property
    def tight(self) -> bool:
        """Whether the fit's uncertainty leaves the loop little margin, as it does where speed is all that is sought."""
        return True

    def doubts(self) -> Sequence[Finding]:
        """Return the findings about the fit that bear on this law."""
        return self.fit.findings

    def findings(self) -> list[Finding]:
        """Return the findings about the loop."""
        return [self.instability("fragile", self.robustness.hopeless)] if self.robustness.fragile else []

    def instability(self, code: str, refused: bool, more: str = "") -> Finding:
        """Return the finding that the loop is unstable on too many of the plants, with `more` after the remedy."""
        tried = self.robustness
        subject = "The data are too uncertain to design from: the best controller" if refused else ""
        alike = "fit the data about as well as" if tried.cause == "noise" else "differ only by rounding error from"
        text = f"is unstable on {tried.unstable} of {tried.trials} plants that {alike} the fitted one. {self.remedy()}"
        return Finding.of(code, f"{subject or 'The design is fragile: it'} {text}{more}", critical=refused)


class Pipeline(ABC):
    """Base of `tune` and of every `Synthesiser`. A subclass says how to fit, and which law to take."""

    decay: float | None = None

    @property
    def label(self) -> str:
        """What a design calls its method."""
        return type(self).__name__

    @abstractmethod
    def _fit(self, plant: Interconnection, data: Data | None) -> Fit:
        """Check the request, which is quick, and then fit."""

    @abstractmethod
    def _choose(self, fit: Fit) -> Candidate:
        """Return the best law that the method finds. Raise a SolveError where it finds none."""

    def _weigh(self, candidate: Candidate) -> list[Finding]:
        """Return all findings with their severities. A refused loop is spared the slower checks of the fit."""
        on_loop = candidate.findings()
        if any(found.severity == "refusal" for found in on_loop):
            return on_loop
        on_loop += filter(None, [beyond_band(candidate.fit, candidate.law)])
        return [f.weighed(candidate.tight) if f.code in _EXTRAPOLATION else f for f in candidate.doubts()] + on_loop

    def _design(self, plant: Interconnection, data: Data | None) -> Design:
        """Run all the steps. Warnings point past the public function that calls this, and past its decorator."""
        log = log_of(data)
        fit = self._fit(check_plant(plant).with_dt(None if log is None else log.dt), data)
        try:
            candidate = self._choose(fit)
            findings = self._weigh(candidate)
            announce(findings, stacklevel=4)
        except SolveError as failure:
            failure.code = failure.code or "no-controller"
            announce((found for found in fit.findings if found.code == "wrong-structure"), stacklevel=4)
            raise fit.explained(failure) from None
        return self._assembled(candidate, findings)

    def _assembled(self, candidate: Candidate, findings: list[Finding]) -> Design:
        fit = candidate.fit
        return Design(
            plant=fit.plant,
            operating_point=OperatingPoint(candidate.law.sensor0, candidate.law.input0, candidate.law.disturbance0),
            input_unit=candidate.law.input_unit if len(candidate.law.inputs) > 1 else None,
            offset=fit.nominal.offset,
            method=self.label,
            decay=None if self.decay is None else float(self.decay),
            samples=fit.samples,
            robustness=candidate.robustness,
            sensor_fits=fit.sensor_fits,
            findings=tuple(findings),
            **candidate.parts(),
        )
