"""What a run has found."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pwse_refine.certify.proof_writing import proof_bytes
from pwse_refine.certify.verdict import Verdict
from pwse_refine.errors import InputError, NoSetError, UnsafeSetError
from pwse_refine.methods.piecewise import log
from pwse_refine.methods.piecewise.refinement.fitting import Outcome
from pwse_refine.report.tables import sets_text
from pwse_refine.run.inherited import reverified
from pwse_refine.run.mining import obstacles
from pwse_refine.run.stops import Stop
from pwse_refine.run.store.codec import described, summary
from pwse_refine.search.recommendation import recommended_kind
from pwse_refine.search.state import State
from pwse_refine.sets.base import ConvexSet
from pwse_refine.sets.kinds import kind_named
from pwse_refine.sets.nodes import NodeSets
from pwse_refine.sets.plant_arrays import labels_of, plant_arrays

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """What a run has found. `refine`, `resume` and `open_run` return it.

    Every set has passed the verifier. A kind of set that was not found is None. On a graph, each has a set for
    every node, as `nodes[k]`, and its volume is their mean.

    Attributes:
        problem: The problem.
        upper_bound: No invariant set has a larger volume. None until it is known.
        history: The volume of the piecewise set after each round.
        notes: Remarks, such as why a kind of set is missing.

    Examples:
        >>> result.ellipsoid.volume < result.polytope.volume <= result.upper_bound
        True
    """

    def __init__(
        self,
        state: State,
        stop: Stop | None = None,
        jobs_by_host: Mapping[str, int] | None = None,
        store: str | None = None,
    ) -> None:
        self._store = store
        self._state = state
        self._stop = stop
        self._jobs_by_host = jobs_by_host or {}
        self._sets: dict[str, ConvexSet] = {}
        self.problem = state.problem
        self.upper_bound: float | None = state.upper_bound
        self.history: list[float] = np.minimum(log.history(state)["volume"], state.upper_bound or np.inf).tolist()
        self.notes: list[str] = state.notes

    @cached_property
    def best(self) -> ConvexSet:
        """The largest set of any kind."""
        return self._chosen(self._state.best_kind)

    @cached_property
    def recommended(self) -> ConvexSet:
        """The set that `report` advises. It is proved if any set is, and weighs volume, size and the filter's time."""
        return self._chosen(recommended_kind(self._state))

    @cached_property
    def piecewise(self) -> ConvexSet | None:
        """The piecewise semi-ellipsoid. Until a partition is solved, it is the ellipsoid."""
        return self._set("piecewise")

    @cached_property
    def polytope(self) -> ConvexSet | None:
        """The polytope."""
        return self._set("polytope")

    @cached_property
    def ellipsoid(self) -> ConvexSet | None:
        """The ellipsoid."""
        return self._set("ellipsoid")

    @cached_property
    def implicit(self) -> ConvexSet | None:
        """The implicit set, which is the projection of a polytope of states and planned moves."""
        return self._set("implicit")

    @cached_property
    def hull(self) -> ConvexSet | None:
        """The convex hull of ellipsoids."""
        return self._set("hull")

    @cached_property
    def candidates(self) -> np.recarray[Any, Any]:
        """The log: a row for each candidate, with its rule and outcome by name."""
        rows = log.candidates(self._state)
        columns = {name: rows[name] for name in rows.dtype.names or ()}
        columns["rule"] = np.array(list(log.tallies(self._state)), str)[rows["rule"]]
        columns["outcome"] = np.array([outcome.name.lower() for outcome in Outcome])[rows["outcome"]]
        return np.rec.fromarrays(list(columns.values()), names=list(columns))  # type: ignore[call-overload,no-any-return]

    def mine(self, out: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """Find what holds the set back, from the stored duals.

        Args:
            out: A name that ends in .zarr gets the duals as arrays. Any other gets a suggested partition.

        Returns:
            Ranked lists of limits, modes, edges, cones and walls, as `pwse-refine mine --json` prints them.

        Examples:
            >>> result.mine()["state_limits"][0]["label"][:2]
            'x1'
        """
        return obstacles(self._state, None if out is None else os.fspath(out))

    def plot(self, path: str | os.PathLike[str] | None = None, *, slices: bool = False) -> Figure:
        """Draw the sets, the partition and the progress.

        Args:
            path: A .png, .svg or .pdf file to write. Without it, the figure is made by pyplot.
            slices: Whether to draw slices through the centre, in place of projections.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> figure = result.plot("run.png")
        """
        from pwse_refine.report.plots import figure_path, run_figure, save_figure

        if path is None:
            from matplotlib import pyplot

            return run_figure(self._state, slices, pyplot.figure())
        target = figure_path(os.fspath(path))
        figure = run_figure(self._state, slices)
        save_figure(figure, target)
        return figure

    def report(self) -> str:
        """Describe the run: each set and what it costs to use, which one to take, and what is left to do.

        Returns:
            The text that the command line prints at the end of a run.

        Examples:
            >>> "Take the polytope set" in result.report()
            True
        """
        from pwse_refine.report.advice import advice
        from pwse_refine.report.costs import cost_of

        sets = {kind: safe for kind in self._state.sets if (safe := self._set(kind)) is not None}
        costs = {kind: cost_of(self.problem, safe) for kind, safe in sets.items()}
        lines = [sets_text(summary(self._state), costs), *advice(self._state, costs, self._store)]
        if self._jobs_by_host:
            lines.append("Jobs by node: " + ", ".join(f"{host} {n}" for host, n in sorted(self._jobs_by_host.items())))
        if self._stop is not None:
            lines.append(str(self._stop))
        return "\n".join(lines)

    def _chosen(self, kind: str | None) -> ConvexSet:
        if kind is None or (safe := self._set(kind)) is None:
            raise NoSetError("run: it has found no set yet; resume it")
        return safe

    def _named(self, name: str) -> ConvexSet:
        """As `export --set` names it."""
        if name in ("best", "recommended"):
            return self.best if name == "best" else self.recommended
        if (safe := self._set(name)) is not None:
            return safe
        notes = self.notes if self._state.seeded else ["Its round 0 is unfinished; resume it."]
        reasons = filter(None, [self._state.method(name).why_missing(self._state), *notes])
        raise InputError(" ".join([f"set: the run has no {name} set.", *reasons]))

    def _kind_for_c(self) -> str:
        """The kind to recommend among those that have a filter in C."""
        from pwse_refine.control.codegen.parts import C_PARTS

        kinds = [kind for kind in self._state.sets if kind_named(kind).set_class in C_PARTS]
        return recommended_kind(self._state, kinds) or "recommended"

    def _set(self, kind: str) -> ConvexSet | None:
        state = self._state
        if kind in state.sets and kind not in self._sets:
            kept = reverified(state.problem, state.sets[kind])
            if isinstance(kept, Verdict):
                raise UnsafeSetError(f"{kept}. An earlier release stored this {kind} set; resume replaces it")
            safe = kept.load()
            if state.problem.stated_graph and state.problem.is_plain:
                safe = NodeSets([safe])
            self._sets[kind] = safe
            safe.plant = plant_arrays(state.problem)
            facts = {name: fact for name, fact in described(kept).items() if name != "pieces"}
            if state.volume_is:
                facts["volume_is"] = state.volume_is
            safe.described = {"kind": kind, **facts, **labels_of(state.problem)}
            safe.proof_text = partial(proof_bytes, state.problem)
        return self._sets.get(kind)

    def __repr__(self) -> str:
        return sets_text(summary(self._state))
