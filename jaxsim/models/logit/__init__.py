"""The logit and the mixed logit."""
