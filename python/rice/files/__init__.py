"""Recordings and arrays on disk."""
