"""A source's blocks to the sinks, with every sample accounted for, and no socket or clock."""
