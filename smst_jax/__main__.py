"""`python -m smst_jax`, for where the `smst-jax` command is not on the path."""

from smst_jax.cli import main

raise SystemExit(main())
