"""Output feedback: the observer, and how its loop fares on the plants that fit the data."""
