"""Arrays in, arrays out: the linear algebra under everything else."""
