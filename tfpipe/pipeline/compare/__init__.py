"""Comparing methods, and fitting the model."""
