"""How far the mode is, what is flat or on the boundary, and when to stop."""
