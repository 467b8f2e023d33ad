"""Everything that leans on JAX's inner workings: jaxprs, their primitives and their tracebacks.

None of it is needed for a right answer. Where it meets what it does not know, it falls back on
plain tracing, or leaves a check out.
"""
