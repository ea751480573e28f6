"""Problem (14) in many frequency bins at once."""
