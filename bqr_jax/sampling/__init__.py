"""Starting points, warm-up, vectorised chains and progress, for any log density."""
