"""Methods that run on the multipliers, and recover the primal point."""
