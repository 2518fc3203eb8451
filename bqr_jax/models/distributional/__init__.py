"""`distributional`: every quantile at once, from terms for the location, scale and skew."""
