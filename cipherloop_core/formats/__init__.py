"""From the bytes of a JSON, TOML, ``.mat`` or ``.npz`` file to checked keys and values.

It knows nothing of what the keys mean, and imports only the rest of `cipherloop_core`.
"""
