"""Nested PID loops, tuned on the plants that fit the data."""
