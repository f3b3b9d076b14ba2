"""The file of a series."""

from __future__ import annotations

from pwse_refine.errors import InputError
from pwse_refine.numerics.arrays import Array
from pwse_refine.sets.file_form import Entries, FileForm, Table, pages, required, vector
from pwse_refine.sets.series import SeriesSet


class SeriesForm(FileForm):
    keys = ("series_step", "series_points", "series_count", "series_tail")
    format = 3

    def table(self, series: SeriesSet) -> Table:
        entries = series.step.tolist(), series.points.tolist(), series.count, series.tail.tolist()
        return {"center": series.center.tolist(), **dict(zip(self.keys, entries, strict=True))}

    def read(self, entries: Entries) -> SeriesSet:
        step, points, given, tail = (required(entries, key) for key in self.keys)
        count = vector(given, "series_count")
        if len(count) != 1 or count[0] % 1:
            raise InputError("series_count: expected a whole number")
        return SeriesSet(step, points, int(count[0]), tail, vector(required(entries, "center"), "center"))

    def table_from_arrays(self, unread: dict[str, Array], embedded: Entries, matlab: bool) -> Table | None:
        table = super().table_from_arrays(unread, embedded, matlab)
        return table and table | {"series_points": pages(table["series_points"], "series_points", matlab)}
