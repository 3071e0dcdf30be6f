"""Bringing the store up to date with the archive."""
