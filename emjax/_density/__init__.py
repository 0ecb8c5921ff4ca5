"""From a traced log-joint to sufficient statistics."""
