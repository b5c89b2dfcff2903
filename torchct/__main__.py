"""`python -m torchct` is the `torchct` command."""

from torchct.cli.main import script

if __name__ == "__main__":
    script()
