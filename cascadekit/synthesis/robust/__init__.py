"""The descents by which `RobustLQR` improves a gain for a whole set of plants."""
