"""What speaks against a log, a fit or a design, and the one policy for how much each such thing counts.

A *note* is information. A *warning* means that the result may not hold on the real plant. A *refusal* withholds it.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from cascadekit.errors import (
    CascadeError,
    CascadeWarning,
    DataError,
    DataWarning,
    FragileWarning,
    SaturationWarning,
    SolveError,
    StructureWarning,
)

Severity = Literal["note", "warning", "refusal"]

# A loop is fragile if it is unstable on more than this share of the plants that fit: a risk that a user must hear of.
FRAGILE_SHARE = 0.02
# From this share on it is all but certain to fail, and is refused.
HOPELESS_SHARE = 0.9
# The one exception is the second, richer fit of a plant that was declared by its states. Its uncertainty is wide on
# purpose, so that loops which hold on the simulated rigs are often unstable on 3% to 5% of its plants.
RICHER_FIT_SHARE = 1 / 3


class Rule(NamedTuple):
    """How much a finding counts by itself, and where it is `critical`: where the result rests on what it doubts."""

    usual: Severity
    critical: Severity
    warning: type[CascadeWarning] = DataWarning
    error: type[CascadeError] = DataError


_NOTE = Rule("note", "note")
_NO_DESIGN = Rule("refusal", "refusal", error=SolveError)
_FRAGILE = Rule("warning", "refusal", FragileWarning, SolveError)

POLICY: dict[str, Rule] = {
    # The log.
    "reading": _NOTE,
    "irregular-log": Rule("warning", "warning"),
    "guessed-option": Rule("warning", "warning"),
    "spikes": _NOTE,
    "averaged": _NOTE,
    "too-few-samples": Rule("refusal", "refusal"),
    "no-excitation": Rule("refusal", "refusal"),
    "poor-excitation": Rule("warning", "refusal"),
    "confounded": Rule("refusal", "refusal"),
    "late-input": Rule("warning", "refusal"),
    "wild-rows": Rule("warning", "refusal"),
    "few-moves": _NOTE,
    "narrow-excitation": Rule("note", "warning"),
    "unchecked-noise": Rule("note", "warning"),
    # The fit.
    "narrow-disturbance": _NOTE,
    "unused-disturbance": _NOTE,
    "extra-states": _NOTE,
    "missing-dynamics": Rule("note", "warning"),
    "wrong-structure": Rule("note", "warning", StructureWarning),
    "wrong-model": Rule("note", "warning"),
    "noisy-solution": Rule("warning", "warning"),
    "poor-simulation": Rule("warning", "warning"),
    "plant-changes": Rule("note", "warning"),
    "poor-prediction": Rule("warning", "warning"),
    # The design.
    "no-controller": _NO_DESIGN,
    "uncontrollable": _NO_DESIGN,
    "unbounded-peak": _NO_DESIGN,
    "fragile": _FRAGILE,
    "fails-on-richer-fit": _FRAGILE,
    "high-peak": _FRAGILE,
    "noisy-input": _FRAGILE,
    "beyond-band": _FRAGILE,
    "no-steady-gain": _FRAGILE,
    "poor-setpoint": _FRAGILE,
    "no-proof": Rule("warning", "refusal", FragileWarning),
    "no-pairing": _NO_DESIGN,
    "unstable": _FRAGILE,
    "large-overshoot": Rule("warning", "warning", FragileWarning),
    "limited-reach": Rule("note", "warning", SaturationWarning),
    "pairing": _NOTE,
    "dropped-loop": _NOTE,
    "plain-block": _NOTE,
    "pid-price": _NOTE,
    "controller-read": _NOTE,
    "retuned": _NOTE,
    "feedforward": _NOTE,
    "held-back": _NOTE,
    "compromise": _NOTE,
    "large-input": _NOTE,
    "large-step": _NOTE,
    "saturation": Rule("note", "warning", SaturationWarning),
    # Running it.
    "failed-reading": Rule("warning", "warning", CascadeWarning),
    "no-binary": Rule("warning", "warning", CascadeWarning),
    # What a design file holds as text alone.
    "saved": Rule("note", "warning", CascadeWarning),
}


@dataclass(frozen=True)
class Finding:
    """One thing that a user should know. Programs should test its `code`, as the `text` may be reworded.

    Attributes:
        code: a key of `POLICY`.
        severity: "note", "warning" or "refusal".
        stage: the name of the stage that it is about, if it is about one.
        text: the cause and the remedy.
    """

    code: str
    severity: Severity
    stage: str | None
    text: str

    @classmethod
    def of(cls, code: str, text: str, stage: str | None = None, *, critical: bool = False) -> Finding:
        """Return the finding with the severity that the policy gives it."""
        return cls(code, "note", stage, text).weighed(critical)

    def weighed(self, critical: bool) -> Finding:
        """Return this finding for a result that rests on what it doubts, or for one that does not."""
        rule = POLICY[self.code]
        return replace(self, severity=rule.critical if critical else rule.usual)

    def error(self) -> CascadeError:
        """Return the error that refuses a result for this reason."""
        error = POLICY[self.code].error(self.text)
        error.code = self.code
        return error

    def __str__(self) -> str:
        return self.text


def unstable_share(unstable: int, trials: int, tolerated: float = FRAGILE_SHARE) -> Severity:
    """Return what it means that a loop is unstable on so many of the plants that fit."""
    if unstable <= tolerated * trials:
        return "note"
    return "refusal" if unstable >= HOPELESS_SHARE * trials else "warning"


def announce(findings: Iterable[Finding], stacklevel: int = 2) -> None:
    """Raise the first refusal, or else give each warning. `stacklevel` counts from the caller, as in `warnings`."""
    listed = list(findings)
    for finding in listed:
        if finding.severity == "refusal":
            raise finding.error()
    for finding in listed:
        if finding.severity == "warning":
            warning = POLICY[finding.code].warning(finding.text)
            warning.code = finding.code
            warnings.warn(warning, stacklevel=stacklevel + 1)


def texts(findings: Iterable[Finding], *severities: Severity) -> tuple[str, ...]:
    """Return the text of each finding that has one of these severities."""
    return tuple(finding.text for finding in findings if finding.severity in severities)


def first(findings: Iterable[Finding], *codes: str) -> Finding | None:
    """Return the finding whose code comes earliest among `codes`, if any has one of them."""
    return min((found for found in findings if found.code in codes), key=lambda f: codes.index(f.code), default=None)
