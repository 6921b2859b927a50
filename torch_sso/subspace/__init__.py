"""Mathematics in a subspace."""
