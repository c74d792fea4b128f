"""`python -m sewave` is the `sewave` command."""

from sewave._cli.main import main

if __name__ == "__main__":
    main()
