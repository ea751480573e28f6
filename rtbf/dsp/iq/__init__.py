"""Narrowband IQ: one covariance, one problem a beam."""
