"""Relevance measures, and the selection of points, bands and instants."""

from tfpipe.relevance.measures import MEASURES, relevance_maps
from tfpipe.relevance.selection import Selection, Selector, choose

__all__ = ["MEASURES", "Selection", "Selector", "choose", "relevance_maps"]
