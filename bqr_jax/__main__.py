"""`python -m bqr_jax` is the command line."""

from bqr_jax.cli import main

raise SystemExit(main())
