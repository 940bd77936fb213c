"""The steps of forwarding, which closes the loop around one more stage at a time."""
