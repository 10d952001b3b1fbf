"""A module for each framework, which it alone imports, and what they share."""
