"""`python -m jaxpso` is the `jaxpso` command."""

from jaxpso._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
