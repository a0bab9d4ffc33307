"""Fitting a model that has moments or a statistic."""
