"""Spectra, references and results, and the matching of their samples and axes."""
