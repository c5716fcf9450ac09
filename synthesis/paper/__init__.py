"""The two algorithms of Lee, Lee and Kim (arXiv:2505.00481), in the paper's symbols.

It may import `synthesis.controllers`, and not the search.
"""
