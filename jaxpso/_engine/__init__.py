"""The one interface between a method of search and whatever drives it."""
