"""Local refinement by sequential quadratic programming, on arrays in a box."""
