"""Cross-validation, and the choice of settings."""
