"""`tfpipe evaluate`: a fitted model on another labelled archive."""
