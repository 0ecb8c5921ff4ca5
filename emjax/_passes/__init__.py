"""The only code that sums over data: point by point, or by sufficient statistics."""
