"""DFSMC, the EM method of Chen et al. (2018)."""
