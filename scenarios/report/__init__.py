"""What a run leaves for people: its files, its plots and ``report.html``.

It may import the packages below `scenarios`, and knows nothing of scenario files.
"""
