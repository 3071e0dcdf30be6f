"""`tfpipe run`: comparing methods, and fitting the model."""
