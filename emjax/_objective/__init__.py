"""The only code that sums over data: Q, its derivatives, and what follows from them at one point."""
