"""A hard bound on the noise: the set of plants that a log then allows, and the proof that a gain holds on all."""
