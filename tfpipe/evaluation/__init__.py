"""Folds, the sweep over methods, metrics and significance."""
