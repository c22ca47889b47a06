"""`python -m iuq_gp`, the same command as `iuq`."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
