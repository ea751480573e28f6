"""Wideband beams: a short-time Fourier transform, and one problem (14) for each of its bins."""
