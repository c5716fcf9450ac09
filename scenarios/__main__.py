"""``python -m scenarios`` is the ``cipherloop`` command."""

from scenarios._cli import main

if __name__ == "__main__":
    main()
