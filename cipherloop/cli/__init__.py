"""The command line: a module for each group of commands. Only here does cipherloop print or exit.

It may import any package, but only inside a command's body or by a lazy name of `cipherloop`: so
``--help`` is quick, and ``serve`` loads nothing of the plant side.
"""
