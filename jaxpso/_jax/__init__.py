"""All that depends on JAX's version or inner workings: tracing, jaxprs, and compiled programs.

Start with `program`, which traces a user's functions afresh, and `cache`, which keeps what has been
compiled for them. `jaxprs.walk` is the one way to follow values through a jaxpr. `indices`,
`overflow` and `silent_faults` use it to find what JAX gets wrong in silence. `compat` has what
differs between the public interfaces of JAX's versions.
"""
