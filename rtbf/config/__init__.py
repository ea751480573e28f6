"""The configuration: TOML or a dict, parsed once into frozen tables."""
