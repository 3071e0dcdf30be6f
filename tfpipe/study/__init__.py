"""The study file: its schema, its defaults, and the expansion of its method grid."""

from tfpipe.study.methods import Inputs, Method
from tfpipe.study.schema import Evaluation, Representation, Study

__all__ = ["Evaluation", "Inputs", "Method", "Representation", "Study"]
