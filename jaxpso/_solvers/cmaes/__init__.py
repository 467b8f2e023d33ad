"""CMA-ES: one `distribution` and its update, a `penalty` for constraints, and `restarts`."""
