"""SigMF recordings, collections and archives."""
