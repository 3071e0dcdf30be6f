"""Scoring new recordings."""
