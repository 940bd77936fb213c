"""The Sylvester equation from data, and reduced models by moment matching."""
