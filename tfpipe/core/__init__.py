"""What every layer builds on: arrays, settings, registries, cubes and their statistics."""
