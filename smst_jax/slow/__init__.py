"""Slow manifolds (Fenichel), slow surfaces and the reduced flow, by collocation."""
