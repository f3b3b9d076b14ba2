"""Look for a state that refutes a proof file's claim. It shares nothing with the checker.

It takes points of the set, and asks of each whether an input keeps the limits, and the next state behind some planes
that hold the set. So whatever it finds is a true fault.
"""

import itertools

import numpy as np
from scipy.linalg import expm, null_space

from pwse_refine.sets.tables import set_from_table

SLICES = 16  # of a sample
DIRECTIONS = 96


def rows_of(table, size):
    """Limits as `Hz <= h`. A norm gives some of its tangents."""
    ends = [np.array(table.get(key, [None] * size), float) for key in ("upper", "lower")]
    H = [np.eye(size), -np.eye(size), np.reshape(table.get("H", []), (len(table.get("h", [])), size))]
    h = [ends[0], -ends[1], table.get("h", [])]
    for norm in table.get("norms", ()):
        H.append(sphere(len(norm["M"])) @ norm["M"] - norm["slope"])
        h.append(np.full(len(H[-1]), norm["bound"]))
    h = np.concatenate(h)
    return np.vstack(H)[np.isfinite(h)], h[np.isfinite(h)]


def sphere(size):
    if size == 2:
        angles = np.linspace(0, 2 * np.pi, DIRECTIONS, endpoint=False)
        return np.c_[np.cos(angles), np.sin(angles)]
    rays = np.vstack([np.eye(size), -np.eye(size), np.random.default_rng(0).standard_normal((DIRECTIONS, size))])
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def corners_of(table):
    if "norms" in table:
        return table["norms"][0]["bound"] * sphere(len(table["names"]))
    return np.array(list(itertools.product(*zip(table["lower"], table["upper"], strict=True))))


class Outline:
    """Points of a set, and planes `Y x <= heights` that hold it."""

    def __init__(self, safe):
        Y = np.vstack([sphere(safe.n), getattr(safe, "H", np.zeros((0, safe.n)))])
        Y = np.vstack([Y, *(Y * (np.arange(safe.n) != k) for k in range(safe.n) if np.isinf(safe.support(Y[:1]))[0])])
        Y = Y[Y.any(axis=1)]
        heights = safe.support(Y)
        self.Y, self.heights = Y[np.isfinite(heights)], heights[np.isfinite(heights)]
        rays = sphere(safe.n)
        self.points = safe.center + rays / np.maximum(safe.gauge(safe.center + rays), 1e-3)[:, None]
        if np.isfinite(heights).all():
            self.points = np.vstack([self.points, safe.support_points(Y)])
        self.center = safe.center


class Refuter:
    """For the set of one file, and any problem of its size."""

    def __init__(self, file):
        self.outlines = [Outline(node) for node in set_from_table(file["set"]).nodes]
        first_step = file["set"]["certificate"]["proofs"][0]
        self.is_continuous = first_step["by"] == "euler step"
        self.euler = first_step if self.is_continuous else None

    def refutes(self, file, margin=1e-7):
        plant = Plant(file, self.euler)
        for node, start in enumerate(self.outlines):
            edges = [edge for edge in plant.edges if edge[0] == node]
            H, h = plant.limits_at(node)
            if (start.points[:, : plant.n] @ H.T + plant.noise_along(H) > h + margin).any():
                return True
            for group, w in itertools.product([[edge] for edge in edges] if plant.is_known else [edges], plant.seen):
                rows = [plant.rows(edge, self.outlines[edge[1]], w) for edge in group]
                on_state, on_input, room = (np.concatenate(part) for part in zip(*rows, strict=True))
                if not has_input(room + margin - start.points @ on_state.T, on_input, plant.largest_input):
                    return True
        return False


def has_input(room, on_input, largest):
    """Exact for one input. With several, each row may choose its own."""
    if on_input.shape[1] != 1:
        return (room + largest * np.abs(on_input).sum(axis=1) >= 0).all()
    slopes = on_input[:, 0]
    acts = np.abs(slopes) > 1e-14
    ends = room[:, acts] / slopes[acts]
    lowest = ends[:, slopes[acts] < 0].max(axis=1, initial=-np.inf)
    return (room[:, ~acts] >= 0).all() and (lowest <= ends[:, slopes[acts] > 0].min(axis=1, initial=np.inf)).all()


class Plant:
    def __init__(self, file, euler):
        self.keys = keys = file["problem"]
        self.system = system = keys["system"]
        self.tube = file.get("tube")
        self.euler = euler
        self.steps = [self._matrix(mode) for mode in system.get("modes", [system])]
        if system.get("between_modes"):
            self.steps += [(a + b) / 2 for a, b in itertools.combinations(self.steps, 2)]
        self.n = len(self.steps[0])
        self.gusts = corners_of(keys["disturbance"]) if "disturbance" in keys else np.zeros((1, 0))
        self.m = self.steps[0].shape[1] - self.n - 1 - self.gusts.shape[1]
        self.seen = self.gusts[:, None] if keys.get("disturbance", {}).get("measured") else [self.gusts]
        self.is_known = system.get("mode_known", True)
        self.edges = system.get("graph") or self._edges(len(self.steps), system.get("dwell"))
        self.input = keys.get("input", {})
        self.largest_input = np.abs(rows_of(self.input, self.m)[1]).max(initial=0)

    def _matrix(self, mode):
        """`[A, B, offset, E]`."""
        if "C" in mode:
            return np.c_[np.linalg.pinv(mode["E"]) @ mode["C"], null_space(mode["E"]), np.zeros(len(mode["C"][0]))]
        n = len(mode["A"])
        E = mode.get("E", self.keys.get("disturbance", {}).get("E", np.zeros((n, 0))))
        offset = np.zeros(n) if self.tube else mode.get("offset", np.zeros(n))
        return np.c_[mode["A"], mode.get("B", np.zeros((n, 0))), offset, E]

    @staticmethod
    def _edges(modes, dwell):
        if dwell is None:
            return [(0, 0, k) for k in range(modes)]
        edges = [(modes * dwell, k * dwell + dwell - 1, k) for k in range(modes)]
        edges += [(k * dwell + left, k * dwell + left - 1, k) for k in range(modes) for left in range(1, dwell)]
        return edges + [(k * dwell, j * dwell + (dwell - 1) * (j != k), j) for k in range(modes) for j in range(modes)]

    def limits_at(self, node, other=None):
        """With another node, those that hold on the way to it."""
        H, h = rows_of(self.keys["state"], self.n)
        if self.tube:
            on_input = rows_of(self.input, self.m)[0]
            return np.vstack([H, on_input @ self.tube["gain"]]), np.array(self.tube["losses"])
        nodes = self.system.get("nodes")
        if not nodes or (other is not None and nodes[node] != nodes[other]):
            return H, h
        more = rows_of(nodes[node].get("state", {}), self.n)
        return np.vstack([H, more[0]]), np.r_[h, more[1]]

    def noise_along(self, Y):
        """The most that the true state, `y - v`, lies beyond the measured one."""
        return (-Y @ corners_of(self.keys["noise"]).T).max(axis=1) if "noise" in self.keys else np.zeros(len(Y))

    def flows(self, mode):
        """From `(x, u, 1, w)` to the state, at the start and after each slice of a sample."""
        step = self.steps[mode]
        stay = np.eye(*step.shape)
        if self.euler:
            return [stay, stay + self.euler["step"] * step]
        if not self.system.get("continuous"):
            return [stay, step]
        whole = np.pad(step, ((0, step.shape[1] - self.n), (0, 0))) * self.system["sample_time"] / SLICES
        return [flow[: self.n] for flow in itertools.accumulate([expm(0 * whole)] + [expm(whole)] * SLICES, np.matmul)]

    def along(self, Y, flows, w):
        """Rows on `(x, u)` for the last of the flows, and the most that the rest adds."""
        pairs = self.n + self.m
        effects = Y @ np.array(flows)[:, :, pairs + 1 :]
        is_held = self.keys.get("disturbance", {}).get("held", True)
        pushes = ((effects[-1:] if is_held else np.diff(effects, axis=0)) @ w.T).max(axis=2).sum(axis=0)
        rows = Y @ flows[-1][:, :pairs]
        return rows, Y @ flows[-1][:, pairs] + pushes + self.noise_along(rows[:, : self.n])

    def rows(self, edge, end, w):
        """On the set's state, which may have past inputs; on the input; and their bounds."""
        n, m, size = self.n, self.m, end.Y.shape[1]
        x, past, u = np.split(np.eye(size + m), [n, size])
        acting = np.vstack([x, past[-m:] if self.input.get("delay") else u])
        flows = self.flows(edge[2])
        ahead, added = self.along(end.Y[:, :n], flows, w)
        factor = (self.euler or self.keys).get("contraction", 1)
        H = [ahead @ acting + end.Y[:, n:] @ np.vstack([u, past])[: size - n]]
        h = [factor * end.heights + (1 - factor) * end.Y @ end.center - added - self.noise_along(-end.Y[:, :n])]
        if not self.tube:
            for rows, bounds in self._limits_on_the_way(edge, flows, w):
                H.append(rows @ acting)
                h.append(bounds)
            change = {side: self.input.get(f"change_{side}", [None] * m) for side in ("lower", "upper")}
            for table, variable in [(self.input, u)] + [(change, u - past[:m]) for _ in past[:1]]:
                H.append(rows_of(table, m)[0] @ variable)
                h.append(rows_of(table, m)[1])
        on_state, on_input = np.hsplit(np.vstack(H), [size])
        if (gain := (self.tube or self.system).get("gain")) is not None:
            on_state, on_input = on_state + on_input @ gain, on_input[:, :0]
        return on_state, on_input, np.concatenate(h)

    def _limits_on_the_way(self, edge, flows, w):
        H, h = self.limits_at(*edge[:2])
        D = np.zeros((len(H), self.m))
        if output := self.keys.get("output"):
            rows, bounds = rows_of(output, len(output["C"]))
            H, D, h = np.vstack([H, rows @ output["C"]]), np.vstack([D, rows @ output["D"]]), np.r_[h, bounds]
        for count in range(1, len(flows) + 1 if self.system.get("between_samples") else 2):
            rows, added = self.along(H, flows[:count], w)
            yield rows + np.c_[0 * H, D], h - added
