"""An import path that the first manual used, kept for the programs written from it."""
