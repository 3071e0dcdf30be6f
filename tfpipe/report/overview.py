"""What the report shows of one representation."""

from dataclasses import dataclass
from typing import Any

from tfpipe.core.arrays import Array


@dataclass(frozen=True)
class Overview:
    name: str
    scale: str
    measure: str
    attributes: dict[str, Any]
    channels: tuple[str, ...]
    frequency: Array
    time: Array
    means: Array
    """(class, channel, frequency, time)"""
    relevance: Array
    """(channel, frequency, time)"""
