"""Problem (14) of Huang and Vorobyov: Algorithm 1, its back ends, its rivals and a proof of optimality.

Throughout, `loaded` is ``A = R + gamma I`` and `signal` is ``Rs = Q^H Q``. Both are C-contiguous
complex128 of shape (n_sensors, n_sensors), Hermitian with both triangles filled, in any units.
Weights are *tight* when ``||Qw|| - eta ||w|| = 1``.
"""
