"""The `jaxpso` command."""
