"""Algorithms by problems by seeds, and the tables that papers make of them."""
