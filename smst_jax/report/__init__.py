"""The page that `smst-jax analyse` writes about a model file."""
