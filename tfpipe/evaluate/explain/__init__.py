"""What a model uses, and where the classes differ. docs/report.md has the methods."""
