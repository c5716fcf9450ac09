"""The one closed loop, and what a run puts it through. Nothing here is encrypted.

It may import `network`, `options`, `plants` and `synthesis`.
"""
