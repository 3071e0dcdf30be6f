"""The commands. Each is a list of steps, which `executor.execute` runs."""
