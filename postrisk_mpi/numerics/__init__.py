"""Helpers for compiled code: a shared cache of machine code, and explicit vector (SIMD) arithmetic."""
