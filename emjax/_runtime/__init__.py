"""Running traced programs: their cache, their tiers, the interpreter, and guards against faults of XLA."""
