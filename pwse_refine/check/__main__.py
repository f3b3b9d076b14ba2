"""`python -m check FILE` exits with 0 for a proof, 1 where the proof fails, and 2 for a file that it cannot read."""

import sys

from .errors import InputError, Rejection
from .proof_file import check_proof, read_proof


def main(arguments: list[str]) -> int:
    try:
        if len(arguments) != 1:
            raise InputError("expected one argument: a proof file, as export --proof writes it")
        check_proof(read_proof(arguments[0]))
    except Rejection as rejection:
        print(ascii(f"rejected: {rejection.failed}: {rejection}")[1:-1])  # it may have names from the file
        return 1
    except (InputError, MemoryError) as error:
        print(ascii(f"error: {error}")[1:-1], file=sys.stderr)
        return 2
    print("verified")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
