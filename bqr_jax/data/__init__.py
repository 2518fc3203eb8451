"""From a formula and a table to a checked `Design` of arrays. Nothing here uses JAX."""
