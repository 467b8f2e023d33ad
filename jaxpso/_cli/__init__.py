"""The `jaxpso` command.

Start with `main`, which reads the `arguments` and runs one of the `commands`. They print `reports`,
and draw `pictures`.
"""
