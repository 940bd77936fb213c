"""What was recorded: data sets and the readers of log files."""
