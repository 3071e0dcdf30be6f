"""Features of the heart: rhythm and beat shape of an ECG, a heart sound or an RR series."""
