"""``python -m cipherloop`` is the ``cipherloop`` command."""

from cipherloop.cli.main import main

if __name__ == "__main__":
    main()
