"""Measurement errors: covariances, their inverses, and their way through a step."""
