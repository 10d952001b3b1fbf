"""See `torchdec.optim`."""
