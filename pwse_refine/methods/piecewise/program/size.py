"""How large a fan program will be, before it is built. The constants are rough, and come from chains of integrators."""

from __future__ import annotations

from dataclasses import dataclass

MOST_BYTES = 1.5e9


@dataclass(frozen=True)
class ProgramSize:
    n: int
    cells: int
    modes: int = 1

    @staticmethod
    def useful(n: int, modes: int) -> ProgramSize:
        """The fan that holds about four fifths of the maximal volume. Each state multiplies its cells by eight."""
        return ProgramSize(n, max(2 * n, 3 * 8 ** max(0, n - 2)), modes)

    @property
    def unknowns(self) -> int:
        return int(self.cells * (1.5 if self.n <= 4 else 0.8)) + self.n**2

    @property
    def overlaps(self) -> int:
        return int(self.cells * self.modes * min(self.cells, 17 * 4.0 ** (self.n - 4)))

    @property
    def bytes(self) -> float:
        """The interpreter, the overlaps' indices, the table of faces by rays, and the factor of the KKT matrix."""
        rays = self.cells / max(1, 5 ** (self.n - 3)) + 2 * self.n
        faces = self.cells * 2**self.n / self.n
        return float(2e8 + 100 * 2**self.n / self.n * self.overlaps + 6 * faces * rays + 8 * self.unknowns**2)

    def __str__(self) -> str:
        if self.bytes > 1e12:
            return f"about {self.cells:.0e} cells and {self.bytes / 1e9:.0e} GB"
        return f"{self.cells:,} cells, about {self.overlaps:,} overlaps and {self.bytes / 1e9:,.1f} GB"


def affordable_cells(n: int, modes: int, wanted: int) -> int:
    cells = wanted
    while cells > 2 * n and ProgramSize(n, cells, modes).bytes > MOST_BYTES:
        cells = int(cells * 0.95)
    return cells
