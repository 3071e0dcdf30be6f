"""Prefect flows over the stages of tfpipe."""
