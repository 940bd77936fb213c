"""A design: its control law, its file and its summary."""
