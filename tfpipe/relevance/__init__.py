"""Relevance measures, and the selection of points, bands and instants."""

from tfpipe.relevance.measures import MEASURES, relevance_maps, relevance_of
from tfpipe.relevance.selection import Selection, SelectionKeys, Selector, choose

__all__ = ["MEASURES", "Selection", "SelectionKeys", "Selector", "choose", "relevance_maps", "relevance_of"]
