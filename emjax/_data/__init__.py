"""Reading what users pass: data, weights and parameters."""
