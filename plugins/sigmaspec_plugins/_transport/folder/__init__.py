"""The source for instruments that only drop files."""
