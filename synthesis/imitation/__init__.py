"""Conversion by imitation: a short integer denominator under a long numerator.

The new controller is ``gamma(z) u = Y(z) y + R(z) r``, in powers of ``1 / z``. It works in doubles,
and proves nothing. It may import `synthesis.certificate` and `synthesis.controllers`.
"""
