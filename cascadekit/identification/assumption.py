"""One thing that a statistical result rests on, with what the log says of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Assumption:
    """One thing that a statistical result rests on.

    Attributes:
        statement: what is assumed.
        status: "passed" its test on the log; failed it and was "allowed for"; "failed", which withholds the result;
            or "not tested".
        detail: what was found, and what was done or should be done about it.
    """

    statement: str
    status: Literal["passed", "allowed for", "failed", "not tested"]
    detail: str = ""

    @classmethod
    def tested(cls, statement: str, flagged: bool, allowance: str) -> Assumption:
        """Return the verdict of a test that, where it is `flagged`, is met by this `allowance`."""
        return cls(statement, "allowed for", allowance) if flagged else cls(statement, "passed")

    def __str__(self) -> str:
        return f"{self.statement}: {self.status}" + (f" ({self.detail})" if self.detail else "")
