"""What the plant is made of: subsystems and how they are joined."""
