"""Where beams go."""
