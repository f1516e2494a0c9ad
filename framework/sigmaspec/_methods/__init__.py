"""Base classes that give a method its errors, error bars and limits."""
