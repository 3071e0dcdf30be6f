"""The study file: its schema, its defaults, and the expansion of its method grid."""

from tfpipe.study.methods import Method
from tfpipe.study.schema import Evaluation, Representation, Study, load_study

__all__ = ["Evaluation", "Method", "Representation", "Study", "load_study"]
