"""The zarr store: its layout, writing and committing, upkeep, and queries."""
