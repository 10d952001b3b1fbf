"""Entropy-regularised Wasserstein barycenters."""

from torchdec.wasserstein.solver import barycenter

__all__ = ["barycenter"]
