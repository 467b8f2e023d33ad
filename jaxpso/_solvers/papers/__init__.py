"""The published swarms, each as a few lines that put parts from `jaxpso.swarm` together.

Start with `pso`, the plain one. `parts` has the keywords that all of them take.
"""
