"""From samples to segments: filters, resampling, windows, heart beats and RR series. Arrays in and out."""

from tfpipe.segments.settings import SegmentSettings

__all__ = ["SegmentSettings"]
