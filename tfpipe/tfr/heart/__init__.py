"""Rhythm and beat shape of an ECG, a heart sound or an RR series."""
