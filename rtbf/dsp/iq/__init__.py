"""IQ: in each band one covariance, and for each beam a problem (14), a step, and the weights applied."""
