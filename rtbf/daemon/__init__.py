"""The run loop and everything that operates it."""
