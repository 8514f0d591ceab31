"""Critical and slow manifolds, and the geometry around them."""
