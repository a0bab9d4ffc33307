"""Probits and Tobits on panels, and markets in disequilibrium."""
