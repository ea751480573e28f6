"""What an IQ beam gives to problem (14).

The default rests on a *look* at the band, by `rtbf.scene.narrowband`:

1. Count the eigenvalues of R above the Marchenko-Pastur edge of the noise.
2. Separate them by the rotation that diagonalises fourth-order cumulants and lagged covariances of recent
   snapshots. Their scatter over time gives each signature's error.
3. Ask the geometry how well each signature fits the sector, against anywhere, discounting that error.
4. Where the signals could not be told apart, fit plane waves of non-negative power, with channel gains if
   needed. The fit is used only if it leaves under 3% of the power off its model.
5. The target is Rs and the rest is A. eta is twice the signature's standard error, but at most half of what
   the nulls leave of the target.

Each frame tests whether better weights exist for the present R. If so, R itself becomes A, and Algorithm 1
follows it by one warm step a frame. The target is then inside A, and eta rises with the power that it would
lose.
"""
