"""Methods for convex losses that are Lipschitz but need not be smooth."""
