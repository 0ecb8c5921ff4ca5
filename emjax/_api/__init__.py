"""The public functions, and what people read: results, summaries and errors."""
