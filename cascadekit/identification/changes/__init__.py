"""Whether the plant changes within its log, and the plants that the log then shows."""
