"""The trusted side: it holds the secret key, encrypts, decrypts, and checks each reply.

It may import every room but `simulation`. Of `server` it uses the evaluator, for local runs.
"""
