"""The sources in one covariance matrix."""
