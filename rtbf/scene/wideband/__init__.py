"""The sources in a spectrum of many bins."""
