"""The verifier. It reads a problem and a set, and imports nothing from the code that finds sets."""
