"""Write a controller for use outside Python."""

from cascadekit.export.c_source import to_c
from cascadekit.export.mat import to_mat

__all__ = ["to_c", "to_mat"]
