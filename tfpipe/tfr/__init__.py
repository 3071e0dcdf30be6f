"""Time-frequency representations: arrays in, arrays out. docs/reference/representations.md defines each
kind."""

from tfpipe.tfr.kinds import BUILT_IN
from tfpipe.tfr.labelled import transform
from tfpipe.tfr.plans import Plan
from tfpipe.tfr.registry import KINDS, Kind, plan

__all__ = ["KINDS", "Kind", "Plan", "plan", "transform"]

KINDS.include(BUILT_IN)
