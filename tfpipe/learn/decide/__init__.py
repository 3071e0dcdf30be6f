"""From the scores of several methods to a call for each segment, record and subject."""
