"""BlackJAX-shaped transitions. They know no model and no table."""
