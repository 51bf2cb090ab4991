"""Hot and dead pixels, clusters and tracks, which a small network classifies."""
