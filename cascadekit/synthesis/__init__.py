"""From a plant and its data to a controller."""
