"""Scenes whose truth is known: what sensors would receive, and the SINR that weights would reach."""
