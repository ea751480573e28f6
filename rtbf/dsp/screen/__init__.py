"""Keeps what is not a measurement away from the covariance."""
