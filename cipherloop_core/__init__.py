"""What is about no plant: errors, checked arrays, exact arithmetic, files and tables.

It imports no other package of cipherloop, and neither SciPy nor matplotlib: a server loads it.
Nothing here is public but the errors, which `cipherloop` exports.
"""
