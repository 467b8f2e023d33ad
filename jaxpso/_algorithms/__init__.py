"""One short file for each algorithm, which only picks parts and settings."""
