"""Relevance measures, and the selection of points, bands and instants."""

from tfpipe.learn.relevance.measures import MEASURES, relevance_maps, relevance_of
from tfpipe.learn.relevance.selection import Selection, SelectionKeys, Selector, choose

__all__ = ["MEASURES", "Selection", "SelectionKeys", "Selector", "choose", "relevance_maps", "relevance_of"]
