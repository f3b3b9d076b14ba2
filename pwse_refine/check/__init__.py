"""The checker: all the code that a proof rests on. Begin with `claim.py`.

It needs only the standard library, NumPy and gmpy2. Copy this folder anywhere, and run `python -m check PROOF.json`.
"""
