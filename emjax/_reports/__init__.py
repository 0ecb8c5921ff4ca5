"""What people read: the result, its summary, notes and the progress bar."""
