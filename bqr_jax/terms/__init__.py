"""What the right side of a formula is made of. Each kind of term is a file."""
