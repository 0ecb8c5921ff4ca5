"""The public functions. They read the arguments, call down, and warn."""
