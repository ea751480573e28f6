"""What an IQ beam gives to problem (14)."""
