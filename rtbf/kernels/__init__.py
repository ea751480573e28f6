"""How rtbf compiles: the decorator, vector code and threads. The only user of numba."""
