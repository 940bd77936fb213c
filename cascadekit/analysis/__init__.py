"""A design against a known model: verification, norms, small gain, and the paper's noise study."""
