"""`tfpipe stages`: heart-rate variability through a staged protocol."""
