"""What it is worth to see the mode before choosing the input."""

import pwse_refine

MODES = [([[1.5]], [[1.0]]), ([[-1.5]], [[1.0]])]


def main() -> tuple[float, float]:
    """Returns the length of the safe interval with the mode known, and with a gain that is only uncertain."""
    limits = {"state": {"lower": -5, "upper": 5}, "input": {"lower": -1, "upper": 1}}
    # Seeing the mode, the input can cancel the growth while 1.5 |x| - 1 <= |x|, that is up to |x| = 2.
    known = pwse_refine.refine(pwse_refine.Problem(modes=MODES, mode_known=True, **limits), rounds=0)
    # Not seeing it, one of the two modes always pushes outwards, and only the origin is safe.
    try:
        pwse_refine.refine(pwse_refine.Problem(modes=MODES, mode_known=False, **limits), rounds=0)
    except pwse_refine.NoSetError as error:
        print(f"With the mode unknown: {error}")
    # A gain that is only uncertain, between 1.2 and 1.4, is safe up to 1.4 |x| - 1 <= |x|.
    uncertain = pwse_refine.Problem(modes=[([[1.2]], [[1.0]]), ([[1.4]], [[1.0]])], mode_known=False, **limits)
    return known.best.volume, pwse_refine.refine(uncertain, rounds=0).best.volume


if __name__ == "__main__":
    print("Safe length: {:.4f} switching in sight, {:.4f} with an uncertain gain".format(*main()))
