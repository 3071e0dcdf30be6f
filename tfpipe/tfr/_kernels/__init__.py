"""The compiled loops of the representations. Only the modules of `tfr` call them."""
