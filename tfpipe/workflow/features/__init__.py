"""`tfpipe features`: named features from the store, as a table."""
