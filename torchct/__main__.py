"""`python -m torchct` is the `torchct` command."""

from torchct.cli.main import main

if __name__ == "__main__":
    main()
