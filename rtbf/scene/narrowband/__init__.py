"""The sources in one narrow band: first how many, then their signatures, and only then their directions."""
