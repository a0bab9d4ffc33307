"""From a key to uniforms: scrambled Sobol, scrambled Halton, MLHS and pseudo-random."""

from ._stream import Stream, uniforms

__all__ = ["Stream", "uniforms"]
