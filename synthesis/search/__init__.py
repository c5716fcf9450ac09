"""The search for short, robust integer controllers. It works in doubles, and proves nothing.

It may import `synthesis.controllers` and `synthesis.certificate`, and not the paper's method.
"""
