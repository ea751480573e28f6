"""The one account of which sources are out there. Scan, the monitor and the beams all read it."""
