"""What a model uses, and where the classes differ. docs/reference/report.md has the methods."""
