"""Calling a black box: in which process, how many calls at once, and the journal of them."""
