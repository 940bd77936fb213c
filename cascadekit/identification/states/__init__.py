"""Identification of stages whose whole state is logged: least squares, and what speaks against it."""
