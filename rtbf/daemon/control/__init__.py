"""Commands: what they mean, and how they reach the loop."""
