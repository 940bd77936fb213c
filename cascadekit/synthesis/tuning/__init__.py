"""`tune`: the fastest set-point controller that the data justify."""
