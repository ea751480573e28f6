"""What an audio beam gives to problem (14).

The default rests on `rtbf.scene.wideband`. Every 32 ms, or less often while nothing changes:

1. `finder` compares the bins that are onsets with a grid of waves, against diffuse noise.
2. `tracks` makes a source of a peak that recurs, and is no image of a known one.
3. `mixture` shares each bin among the sources.
4. `models` adds each source's share to its covariance. Powers are in units of the bin's mean level, and no
   frame counts for more than 15 average ones, so units and bangs do not matter.
5. `talkers` takes Rs from the beam's own sources. R is the sum of the others, plus the latest frame, so that
   the nulls go where the sound is now. Learned covariances need little protection, so gamma and eta are
   small. A beam whose source is steady, or that has none, goes by the geometry instead: see `steady`.
6. One warm-started step of Algorithm 1 gives the weights, which are scaled to the least-squares estimate of
   the target at the reference sensor. Silent sources, and bins above the band of speech, step less often.
"""
