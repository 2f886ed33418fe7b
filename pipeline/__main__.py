"""`python -m meterwise.pipeline` is the `meterwise` command."""

from meterwise.pipeline.cli import main

if __name__ == "__main__":
    main()
