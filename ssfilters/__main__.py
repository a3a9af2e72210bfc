"""`python -m ssfilters` is the `ssfilters` command."""

from ssfilters.cli import main

if __name__ == "__main__":
    main(prog_name="ssfilters")
