"""Where the sensors are and what they should receive from a given direction."""
