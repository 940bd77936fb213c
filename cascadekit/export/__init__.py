"""Write a controller for use outside Python."""

from cascadekit.export.c_source import to_c
from cascadekit.export.fmu import to_fmu
from cascadekit.export.mat import to_mat

__all__ = ["to_c", "to_fmu", "to_mat"]
