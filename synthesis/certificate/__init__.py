"""What is proved about a loop, in exact arithmetic.

It may import `synthesis.controllers`, and never the methods whose results it judges.
"""
