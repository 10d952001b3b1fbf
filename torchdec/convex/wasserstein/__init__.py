"""Entropy-regularised Wasserstein barycenters."""
