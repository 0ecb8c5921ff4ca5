"""The interpreter against XLA, for every operation that it runs and over all of that operation's parameters."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import ClosedJaxpr
from trust.primitive_cases import INTERPRETED, LEFT_TO_XLA

import emjax as em
from emjax._density.features import Features
from emjax._runtime import cache, interpreter
from emjax._runtime.cost import QUICK
from emjax._runtime.interpreter import Interpreter, Meter, Unsuited
from emjax._runtime.numpy_rules import RULES
from emjax._runtime.tiers import options_for
from emjax._symbolic import primitives, tiny
from emjax._symbolic.graph import Graph
from emjax._symbolic.jaxprs import inner_jaxprs, opened, trace
from emjax._symbolic.parameters import PARAMETERS, PLACEMENT, is_understood

CASES = INTERPRETED | LEFT_TO_XLA
#: Only some releases of JAX have these, or no public function leaves them in a program.
ELSEWHERE = {"lt_to", "le_to", "log2", "one_minus_square", "polynomial", "call", "closed_call", "eval_jaxpr"}
#: No public function gives these a second value, for real numbers, in a program that is traced inside another.
CONSTANT = {"update_consts", "compiler_options_kvs", "inline", "num_streams", "conjugate_a"}


@functools.cache
def traced(name):
    fn, *args = CASES[name]
    return trace(fn, *args)


def equations(jaxpr):
    for eqn in opened(jaxpr)[0].eqns:
        yield eqn
        for inner in inner_jaxprs(eqn.params):
            yield from equations(inner)


def in_numpy(name):
    with np.errstate(all="ignore"):
        run = Interpreter(ClosedJaxpr(traced(name).jaxpr, traced(name).consts), Meter(np.inf))
        return run(*map(np.asarray, CASES[name][1:]))


@pytest.mark.parametrize("name", INTERPRETED)
def test_numpy_gives_what_xla_gives(name):
    program, args = traced(name), CASES[name][1:]
    code = jax.jit(functools.partial(program.run, program.consts)).lower(*args).compile(options_for(QUICK))
    wrong = []
    for (path, theirs), own in zip(jax.tree.leaves_with_path(code(*args)), in_numpy(name), strict=True):
        assert (own.dtype, own.shape) == (theirs.dtype, theirs.shape), path
        if own.dtype.kind == "f":
            close = np.isclose(own, theirs, *[500 * np.finfo(own.dtype).eps] * 2, equal_nan=True)
            exact = name == "conversions" or (np.round(theirs) == theirs).all(where=~np.isnan(theirs))
            same = (own == theirs) | np.isnan(own) & np.isnan(theirs) if exact else close
        else:
            same = own == theirs
        if not np.all(same):
            wrong.append(
                (jax.tree_util.keystr(path), np.asarray(own)[~same][:4], np.asarray(theirs)[~same][:4])
            )
    assert not wrong, "\n".join(map(str, wrong))


@pytest.mark.parametrize("name", LEFT_TO_XLA)
def test_what_no_rule_covers_is_left_to_xla(name):
    with pytest.raises(Unsuited):
        in_numpy(name)


def test_every_rule_declares_its_parameters():
    known = {*RULES, *interpreter._COPIES, *primitives.CALLS, *primitives.MOVES, *primitives._ENTRYWISE}
    assert known <= set(PARAMETERS)


def test_every_operation_and_every_parameter_has_cases():
    run = {eqn.primitive.name for name in INTERPRETED for eqn in equations(traced(name).jaxpr)}
    assert set(PARAMETERS) - ELSEWHERE - run == set()
    values = collections.defaultdict(set)
    for eqn in (eqn for name in CASES for eqn in equations(traced(name).jaxpr)):
        for name, value in eqn.params.items() if eqn.primitive.name in PARAMETERS else ():
            values[eqn.primitive.name, name].add(id(value) if "fun" in repr(value).lower() else repr(value))
    values = {key: own for key, own in values.items() if key[1] not in PLACEMENT}
    assert [(operation, name) for operation, name in values if name not in PARAMETERS[operation]] == []
    with_one_value = [key for key, own in values.items() if len(own) < 2 and key[1] not in CONSTANT]
    assert not with_one_value, str(with_one_value)


def test_a_parameter_that_a_later_release_adds_is_left_to_xla():
    examples = {eqn.primitive.name: eqn for name in INTERPRETED for eqn in equations(traced(name).jaxpr)}
    like = traced("flags").jaxpr
    for name, eqn in examples.items():
        changed = eqn.replace(params={**eqn.params, "novelty": 1})
        inputs = list(dict.fromkeys(v for v in eqn.invars if not hasattr(v, "val")))
        alone = like.replace(
            invars=inputs,
            outvars=eqn.outvars,
            eqns=[changed],
            debug_info=like.debug_info.with_unknown_names(),
        )
        assert primitives.name_of(changed) != name and not tiny.written_out(changed)
        with pytest.raises(Unsuited):
            Interpreter(alone, Meter(np.inf))


def test_a_scatter_with_a_function_of_its_own_is_applied():
    y = np.random.default_rng(0).lognormal(2, 1, (50, 3))
    model = em.Model(
        lambda mean, z, y: -((y.at[0].apply(jnp.log) - mean) ** 2).sum() / 2, em.posteriors.Discrete(1)
    )
    logged = np.column_stack([np.log(y[:, 0]), y[:, 1:]])
    np.testing.assert_allclose(em.fit(model, y, np.zeros(3)).params, logged.mean(0), atol=1e-4)


def test_the_fast_path_leaves_a_product_that_rounds_its_factors():
    def expands(precision):
        graph = Graph(lambda w, x: jnp.dot(w, x, precision=precision), np.ones(3), np.ones(3))
        return Features.find(graph, np.ones(3)) is not None

    assert expands("highest") and not expands("BF16_BF16_F32")


def test_a_product_that_is_written_out_has_its_own_width():
    a = np.full((2, 2), 100, "int8")
    product = tiny.with_products_written_out(functools.partial(lax.dot, preferred_element_type="int32"))
    assert product(a, a).tolist() == [[20_000] * 2] * 2


def test_a_recoding_is_not_taken_for_a_negative_index():
    model = em.Model(lambda p, z, k: p[lax.select(k < 1, k + 2, k)], em.posteriors.Discrete(1))
    assert em.log_likelihood(model, np.array([0, 1, 2]), np.array([1.0, 10.0, 100.0])) == 210


def test_the_operations_of_a_fit_are_all_understood(monkeypatch):
    """Or this release of JAX has added a parameter, and first calls would wait for XLA."""
    unknown = set()
    monkeypatch.setattr(primitives, "is_understood", lambda eqn: is_understood(eqn) or unknown.add(str(eqn)))
    cache.clear()
    y = np.random.default_rng(0).normal(size=(40, 2))
    assert em.fit(em.models.GaussianMixture(1), y, restarts=2).converged
    assert unknown == set()
