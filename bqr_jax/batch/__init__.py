"""One model over many groups or responses."""
