"""The analyses that are not comparisons of methods. Each folder holds one whole."""
