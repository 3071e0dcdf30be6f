"""A first study file for a folder, guessed from the names of its files and a sample of their contents."""

from tfpipe.archive.init.study import describe_folder

__all__ = ["describe_folder"]
