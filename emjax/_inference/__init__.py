"""From the information to covariances, intervals and infinite estimates."""
