"""What passes between the two sides: messages, the setup, credentials and the client's socket.

Both sides use it. It may import `crypto`, but not its secret key.
"""
