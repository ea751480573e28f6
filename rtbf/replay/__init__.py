"""Recordings through the pipeline: one, or a batch on many workers."""
