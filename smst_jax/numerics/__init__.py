"""Numerical methods that know nothing of slow-fast systems or of meshes."""
