"""Sensor positions as people write them. What is not understood is refused by name, and never skipped."""
