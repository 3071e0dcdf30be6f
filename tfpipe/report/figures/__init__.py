"""The figures of the reports. Each function gives a Matplotlib figure."""
