"""The released import path of the error bounds of a Sylvester solution."""

from cascadekit.sylvester.error import encapsulated_noise, error_bound, solution_error

__all__ = ["encapsulated_noise", "error_bound", "solution_error"]
