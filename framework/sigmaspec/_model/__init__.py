"""A calibration, its preprocessing, its fleet of instruments, and its file."""
