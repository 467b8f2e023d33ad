"""Problems, results, and the small pieces that every layer shares."""
