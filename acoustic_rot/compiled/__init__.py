"""Tools for compiled code: decorators, vectorizable mathematics and SIMD lanes."""
