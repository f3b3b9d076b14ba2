"""The plant that a problem's keys describe, integrated finely. It shares no code with the package."""

import numpy as np
from scipy.linalg import expm

SLICES = 24  # of a sample


def excess(table, z):
    """By how much z passes a table of limits. Each row of z is one point."""
    found = [np.max(z - np.array(table.get("upper", np.inf))), np.max(np.array(table.get("lower", -np.inf)) - z)]
    found += [np.linalg.norm(z, axis=-1).max() - norm["bound"] for norm in table.get("norms", ())]
    return max(found)


def extreme(table, y):
    """The point of a range that lies furthest along y."""
    if "norms" in table:
        return table["norms"][0]["bound"] * y / max(np.linalg.norm(y), 1e-300)
    return np.where(y > 0, table["upper"], table["lower"])


class TruePlant:
    """`keys` are the arguments of `Problem`, with `modes` as tables of A, B and offset."""

    def __init__(self, keys):
        self.keys = keys
        self.n, self.m = keys["modes"][0]["B"].shape
        self.is_continuous = keys.get("continuous", False)
        self.at_all_times = self.is_continuous and keys.get("between_samples", True)
        self.gusts = keys.get("disturbance")
        self.is_measured = bool(self.gusts and self.gusts.get("measured"))
        self.is_held = not self.at_all_times or self.is_measured or bool(self.gusts and self.gusts.get("held"))
        self.delay = keys["input"].get("delay", 0)
        self.memory = max(self.delay, int("change_upper" in keys["input"]))

    def matrices(self, weights):
        """`[A, B, offset, E]` of a mixture of the modes."""
        E = self.gusts["E"] if self.gusts else np.zeros((self.n, 0))
        steps = [np.c_[mode["A"], mode["B"], mode["offset"], E] for mode in self.keys["modes"]]
        return np.tensordot(weights, steps, 1)

    def path(self, x, u, weights, aim, w=None):
        """The states over one sample. Unless w is given, it pushes the last one as far along `aim` as it can."""
        step = self.matrices(weights)
        slices = SLICES if self.is_continuous else 1
        if self.is_continuous:
            whole = np.pad(step, ((0, step.shape[1] - self.n), (0, 0)))
            step = expm(whole * self.keys["sample_time"] / slices)[: self.n]
        A, B, offset, E = np.split(step, np.cumsum([self.n, self.m, 1]), axis=1)
        effects = [aim @ np.linalg.matrix_power(A, slices - 1 - k) @ E for k in range(slices)]
        if not self.gusts:
            gusts = np.zeros((slices, 0))
        elif w is not None:
            gusts = [w] * slices
        else:
            gusts = [extreme(self.gusts, sum(effects) if self.is_held else own) for own in effects]
        states = [x]
        for gust in gusts:
            states.append(A @ states[-1] + B @ u + offset[:, 0] + E @ gust)
        return np.array(states)

    def worst_excess(self, path, u, start, end):
        """Over the limits on the states and the outputs, for an edge between these nodes."""
        kept = path if self.at_all_times else path[:1]
        found = [excess(self.keys["state"], kept), excess(self.keys["state"], path[-1])]
        if output := self.keys.get("output"):
            found.append(excess(output, kept @ output["C"].T + output["D"] @ u))
        if nodes := self.keys.get("nodes"):
            first, last = nodes[start].get("state", {}), nodes[end].get("state", {})
            found += [excess(first, kept if first == last else path[0]), excess(last, path[-1])]
        return max(found)

    def input_excess(self, u, past):
        """`past` are the earlier inputs, newest first."""
        table = self.keys["input"]
        found = [excess(table, u)]
        if "change_upper" in table:
            found.append(excess({"lower": table["change_lower"], "upper": table["change_upper"]}, u - past[: self.m]))
        return max(found)
