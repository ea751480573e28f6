"""What an audio beam gives to problem (14)."""
