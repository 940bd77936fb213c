"""Confidence from data: a region of plants that fit a log, and what holds on all of it."""
