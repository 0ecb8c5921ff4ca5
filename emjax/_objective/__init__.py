"""What a method sees: the log posterior, Q, and all that is known at one point."""
