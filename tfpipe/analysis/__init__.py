"""Staged protocols and the stationary split: arrays in, arrays out."""
