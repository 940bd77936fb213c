"""A log becomes a fit, its uncertainty, and the findings against it."""
