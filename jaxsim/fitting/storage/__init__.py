"""The saved result."""
