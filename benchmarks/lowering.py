"""What a GPU would be given, read from programs that are lowered for CUDA. No GPU is needed.

`python benchmarks/lowering.py` prints the table of the page on GPUs.
"""

import collections
import functools
import re

import jax
import numpy as np

import emjax as em


class Lowered:
    def __init__(self, fn, *args):
        self.module = jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).compiler_ir()
        self.functions = {op.sym_name.value: op.operation for op in self.module.body.operations}
        self.main = self.functions["main"]

    def inside(self, op):
        """The operations one level down, through calls too."""
        if op.name == "func.call":
            op = self.functions[op.attributes["callee"].value]
        return [inner.operation for region in op.regions for block in region for inner in block.operations]

    def walk(self, op):
        for inner in self.inside(op):
            yield inner
            yield from self.walk(inner)

    def counts(self, op):
        """By name, with each library call under its own."""
        return collections.Counter(
            inner.attributes["call_target_name"].value
            if inner.name == "stablehlo.custom_call"
            else inner.name
            for inner in self.walk(op)
            if inner.name != "stablehlo.case" or len(inner.regions) > 1  # one branch is no choice
        )

    def outer_loops(self, op):
        for inner in self.inside(op):
            yield from [inner] if inner.name == "stablehlo.while" else self.outer_loops(inner)

    def trips(self, op):
        """Loop trips in sequence, with nested loops multiplied. Every loop must count up to a constant."""
        within = sum(map(self.trips, self.inside(op)))
        if op.name != "stablehlo.while":
            return within
        (limit,) = re.findall(r"constant dense<(\d+)>", "".join(map(str, op.regions[0].blocks[0].operations)))
        return int(limit) * max(within, 1)

    def widths(self, op, rows):
        """For each exponential over the rows of the data: the length of its longest other axis."""
        exponentials = (inner for inner in self.walk(op) if inner.name == "stablehlo.exponential")
        shapes = (inner.results[0].type.shape for inner in exponentials)
        return [max((n for n in shape if n != rows), default=1) for shape in shapes if rows in shape]


def batch_of_mixtures(fits, rows=200):
    start = {"weight": np.ones(2) / 2, "mean": np.array([[0.0, 0], [3, 3]]), "cov": np.stack([np.eye(2)] * 2)}
    fit = functools.partial(em.fit, em.models.GaussianMixture(2), init=start)
    return Lowered(jax.vmap(fit), jax.ShapeDtypeStruct((fits, rows, 2), float))


def likelihood_of_series(kind, steps):
    if kind == "hmm":
        model = em.models.GaussianHMM(3)
        params = {"initial": np.ones(3) / 3, "transition": np.ones((3, 3)) / 3}
        params |= {"mean": np.arange(3.0)[:, None], "cov": np.ones((3, 1, 1))}
    else:
        one = np.eye(2)
        model = em.state_space_model(
            lambda p, y: (np.zeros(2), one),
            lambda p, y: (p["A"], 0, one),
            lambda p, y: (p["C"], 0, one[:1, :1]),
        )
        params = {"A": one / 2, "C": np.ones((1, 2))}
    return Lowered(lambda y: em.log_likelihood(model, y, params), jax.ShapeDtypeStruct((1, steps, 1), float))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    batch = batch_of_mixtures(8192)
    counts = batch.counts(next(loop for loop in batch.outer_loops(batch.main) if batch.widths(loop, 200)))
    libraries = {
        name: n for name, n in counts.items() if "." not in name or re.search("cholesky|solve", name)
    }
    print("| 8,192 mixture fits | |\n|---|---|")
    print(f"| the fewest fits that a pass covers | {min(batch.widths(batch.main, 200)):,} |")
    print(f"| branches in an iteration | {counts['stablehlo.case']} |")
    print(f"| loops in an iteration | {counts['stablehlo.while']} |")
    print(f"| library calls in an iteration | {libraries} |")
    print("\n| the likelihood of 2²⁰ steps | loop trips in sequence |\n|---|---|")
    for kind, name in (("hmm", "hidden Markov model"), ("ssm", "state-space model")):
        series = likelihood_of_series(kind, 2**20)
        print(f"| {name} | {series.trips(series.main):,} |")
