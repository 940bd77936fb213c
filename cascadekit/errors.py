"""The errors and warnings that cascadekit raises on purpose.

Each message names the cause and the remedy. Each class is also the built-in that a caller would expect.
"""


class CascadeError(Exception):
    """Base of every error that cascadekit raises on purpose. `code` is that of the finding behind it, if any."""

    code: str | None = None


class ArgumentError(CascadeError, ValueError):
    """An argument has the wrong type, shape or range."""


class ModelError(CascadeError, ValueError):
    """A subsystem or an interconnection is not well formed."""


class DataError(CascadeError, ValueError):
    """The data are malformed, disagree with the plant, or say too little about it."""


class FileError(CascadeError, OSError):
    """A file cannot be opened or written."""


class SolveError(CascadeError, ArithmeticError):
    """An equation or a design problem has no solution that can be trusted."""


class CascadeWarning(UserWarning):
    """Base of every warning that cascadekit gives. `code` is that of the finding behind it, if any."""

    code: str | None = None


class DataWarning(CascadeWarning):
    """Part of a log was left out, or the log is a weak basis for what was asked."""


class StructureWarning(CascadeWarning):
    """The data show a coupling that the declared structure rules out."""


class FragileWarning(CascadeWarning):
    """The gain stabilises the fitted plant, but perhaps not the true one."""


class SaturationWarning(CascadeWarning):
    """The loop can be lost while an input is at its limit."""
