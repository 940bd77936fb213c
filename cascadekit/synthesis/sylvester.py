"""The released import path of `is_informative`."""

from cascadekit.sylvester.solver import is_informative, solve_sylvester

__all__ = ["is_informative", "solve_sylvester"]
