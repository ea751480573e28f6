"""What a recording says about the scene and the array: where the sources are, and how the channels differ."""
