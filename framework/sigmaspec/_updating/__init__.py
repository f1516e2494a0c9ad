"""Keeps a calibration right, by learning from the laboratory."""
