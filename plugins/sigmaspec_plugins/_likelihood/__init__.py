"""Maximum-likelihood principal component analysis."""
