"""Models whose functions the user writes."""
