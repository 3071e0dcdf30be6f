"""`tfpipe stationarity`: the stationary and the non-stationary part of signals."""
