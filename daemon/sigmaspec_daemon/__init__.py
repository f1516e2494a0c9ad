"""The monitor. It is used through the command line, and has no public Python names."""
