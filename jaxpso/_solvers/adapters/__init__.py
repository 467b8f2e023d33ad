"""Users' algorithms: the public `Algorithm`, and the adapters for other libraries."""
