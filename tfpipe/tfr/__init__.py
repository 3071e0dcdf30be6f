"""Time-frequency representations: arrays in, arrays out. docs/representations.md defines each kind."""

from tfpipe.tfr.plans import Plan
from tfpipe.tfr.registry import KINDS, Kind, plan, transform

__all__ = ["KINDS", "Kind", "Plan", "plan", "transform"]
