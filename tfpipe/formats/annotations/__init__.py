"""Marks in time from the files beside a recording: one module for each kind of file."""
