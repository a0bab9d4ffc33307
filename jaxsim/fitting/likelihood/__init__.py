"""Fitting a model that has a likelihood."""
