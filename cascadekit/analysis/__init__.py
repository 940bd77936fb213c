"""Checks of a design: against a model, or from data alone."""
