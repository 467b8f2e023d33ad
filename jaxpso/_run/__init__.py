"""One run: its bookkeeping, its transitions, and the drivers that answer its requests."""
