"""All that leans on JAX's insides, which any release may change.

Each reliance has a test in tests/test_jax_private.py, and says here how the library goes on without it.
"""

import contextlib
import functools
import itertools
import re
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from typing import Any

import jax
import jax.extend.core
import numpy as np

_GONE = (ImportError, AttributeError, TypeError)

# Names. One that is out of date costs time or a place in the cache, and never a wrong result.

LAPACK = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr",
          "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}  # fmt: skip
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
"""Primitives that only run their jaxpr."""
UNUSED_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "reduce": ("computation",),
    "remat2": ("policy",),
}
"""Those that only serve differentiation, or that another parameter holds in traced form."""
FEW_BUFFERS: dict[str, Any] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
"""Kernels that share buffers must wait for each other, so XLA hands fewer of them to other threads."""
QUICK_CODE: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""JAX 0.10's older code generator compiles in half the time. Its kernels are slower only on large arrays."""
PLAIN_SUMS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT,"
    "LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION"
}
"""Keeps sums from YNNPACK, which takes three times as long as XLA's own loops over a few dozen numbers."""
FEW_PASSES: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
"""A lower optimisation level would save a tenth more, but at 2 LLVM aborts on some programs with AVX-512."""
NO_OPTIMISING: dict[str, Any] = {"xla_backend_optimization_level": 0}
ONE_THREAD: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_parallel_codegen_split_count": 1,  # other programs are being compiled on the other cores
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,dot-library-rewriter",
}
"""For small arrays, on which other threads spin for longer than they work. `as_one_kernel` needs this."""
SLOW_VECTOR_PRODUCTS = jax.__version_info__ >= (0, 11)
"""Whether a CPU leaves a batch of vector-matrix products unvectorised."""
FEW_STEPS = 8
"""See `as_one_step`."""
_NOT_IN_A_KERNEL = {"sort", "top_k", "fft", "ffi_call", *LAPACK}


# Tracing.


def inside_a_trace() -> bool:
    """Whether the caller is under `jit`, `vmap`, `shard_map` or the like. Without JAX's help, under `jit`."""
    try:
        current = jax.extend.core.get_opaque_trace_state()
        with jax.core.eval_context():
            return current != jax.extend.core.get_opaque_trace_state()
    except _GONE:
        return isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


@functools.cache
def is_jaxs(primitive: Any) -> bool:
    """Whether a primitive's name means the same in any process. If not, its program is not kept on disk."""
    modules = [jax.lax, *(module for name, module in [*sys.modules.items()] if name.startswith("jax._src"))]
    return any(primitive is known for module in modules for known in [*vars(module).values()])


def opened(closed: Any) -> Any:
    """The jaxpr with its constants as its first arguments."""
    return closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])


def run(jaxpr: Any, *arrays: Any) -> list[Any]:
    """The outputs of an `opened` jaxpr."""
    return jax.extend.core.jaxpr_as_fun(jax.extend.core.ClosedJaxpr(jaxpr, ()))(*arrays)


def interpreted(program: Any, args: Iterable[Any], apply: Callable[[Any, list[Any]], list[Any]]) -> list[Any]:
    """The outputs of a jaxpr, open or closed, if `apply(equation, inputs)` gives those of each equation."""
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, jax.extend.core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def applied(equation: Any, inputs: list[Any]) -> list[Any]:
    """What the equation itself makes of them."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def called(equation: Any) -> Any:
    """The jaxpr of one of `CALLS`."""
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def holds(jaxpr: Any, *words: str) -> bool:
    """Whether, at any depth, it has an operation with one of these in its name."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    here = any(word in equation.primitive.name for equation in jaxpr.eqns for word in words)
    return here or any(holds(part, *words) for part in jax.extend.core.subjaxprs(jaxpr))


def may_raise(jaxpr: Any) -> bool:
    """Whether it has effects or calls other code. A pure callback has none, and can fail all the same."""
    return bool(jaxpr.effects) or holds(jaxpr, "callback", "ffi_call")


def is_literal(equation: Any, place: int) -> bool:
    """Whether that input is one number, which is known while tracing."""
    return isinstance(atom := equation.invars[place], jax.extend.core.Literal) and not np.ndim(atom.val)


def passed_on(body: Any, first: int) -> list[bool]:
    """For a loop's body whose carry begins at this input: whether each output is that input again."""
    jaxpr = getattr(body, "jaxpr", body)
    return [new is old for new, old in zip(jaxpr.outvars, jaxpr.invars[first:], strict=False)]


def scan_operands(equation: Any, inputs: list[Any]) -> tuple[list[Any], ...] | None:
    """A `scan`'s constants, carry and sequences. If that is unclear None, and weights are written out."""
    params = equation.params
    with contextlib.suppress(*_GONE, KeyError):
        counts = map(len, params["ft_in"].unpack()) if "ft_in" in params else None
        consts, carry, *_ = counts or (params["num_consts"], params["num_carry"])
        return inputs[:consts], inputs[consts : consts + carry], inputs[consts + carry :]
    return None


def without_inner_jits(closed: Any, shapes: list[Any], is_in_the_way: Callable[[Any], Any]) -> Any:
    """The jaxpr with some `jit`s written out. If that fails, their constants are compiled into the code."""

    def inlined(equation: Any, inputs: list[Any]) -> list[Any]:
        if equation.primitive.name == "jit" and is_in_the_way(called(equation)):
            return interpreted(called(equation), inputs, inlined)
        return applied(equation, inputs)

    try:
        return jax.make_jaxpr(lambda *args: interpreted(closed, args, inlined))(*shapes)
    except (*_GONE, KeyError):
        return closed


_originals: dict[int, Callable[[], Any]] = {}


def as_it_is_now(const: Any, candidates: Iterable[Any]) -> Any:
    """A traced constant, with the values that its original among the candidates has now.

    JAX keeps one 32-bit copy of a 64-bit NumPy array for as long as any traced function holds that copy, and
    goes on using it after the array has changed in place. Without such copies there is nothing to do.
    """

    def is_copy_of(array: Any) -> bool:
        is_alike = isinstance(array, np.ndarray) and array.shape == const.shape and array.dtype != object
        return is_alike and any(each is const for each in jax.make_jaxpr(lambda: array)().consts)

    if not isinstance(const, np.ndarray) or not weakref.getweakrefcount(const):
        return const
    if id(const) not in _originals:
        wider = (each for each in candidates if getattr(each, "itemsize", None) == 2 * const.itemsize)
        found = None if is_copy_of(const.base) else next(filter(is_copy_of, wider), None)
        _originals[id(const)] = (lambda: None) if found is None else weakref.ref(found)
        weakref.finalize(const, _originals.pop, id(const), None)
    original = _originals[id(const)]()
    return const if original is None else np.asarray(original, const.dtype)


@functools.cache
def _unmark() -> Any:
    ad, batching, mlir = (import_module(f"jax.interpreters.{name}") for name in ("ad", "batching", "mlir"))
    primitive = jax.extend.core.Primitive("as_uniform")
    primitive.def_abstract_eval(lambda aval: aval.update(manual_axis_type=jax.sharding.ManualAxisType()))
    mlir.register_lowering(primitive, lambda context, array: [array])
    batching.defvectorized(primitive)
    ad.defjvp(primitive, lambda tangent, array: primitive.bind(tangent))
    return primitive


def unmarked(array: Any) -> Any:
    """The array without the mark that it varies over a `shard_map`."""
    try:
        return _unmark().bind(array)
    except _GONE as error:
        raise ValueError(f"with JAX {jax.__version__}, give check_vma=False to shard_map") from error


# Compiling.


def outside_calls(lowered: Any) -> set[str]:
    """What a program calls that is not XLA's own, and that lowering may have set up. "?" if it is unclear."""
    try:
        text = lowered.as_text()
    except _GONE:
        return {"?"}
    targets = re.findall(r'custom_call @"?([^("]+)', text)
    if len(targets) < text.count("stablehlo.custom_call"):
        return {"?"}
    return {name for name in targets if not re.match(r"[A-Z]|mhlo\.|xla\.sdy\.|annotate_|shape_assert", name)}


may_mark = jax.make_user_context(True)
"""False while a program is traced again because XLA has refused it."""


def as_one_kernel(loop: Callable[..., Any], most: int, spared: int, *args: Any) -> Any:
    """`loop(*args)`, which a CPU runs as one piece of code if it can. On JAX 0.10 it must read all `args`.

    XLA otherwise calls a kernel for each array, which on a few numbers takes four times as long as the work.
    No array may have over `most` numbers, unless its first axis has the length `spared`.
    """

    def fits(jaxpr: Any) -> bool:
        return all(
            equation.primitive.name not in _NOT_IN_A_KERNEL
            and not equation.primitive.name.startswith("scatter")
            and all(out.aval.size <= most or out.aval.shape[0] == spared for out in equation.outvars)
            and all(map(fits, jax.extend.core.jaxprs_in_params(equation.params)))
            for equation in jaxpr.eqns
        )

    called = jax.jit(loop)
    outputs = called(*args)
    with contextlib.suppress(*_GONE):
        if fits(called.trace(*args).jaxpr.jaxpr):
            return _marked(outputs, xla_cpu_small_call="true")
    return outputs


def as_one_step(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, as one step of the loop in `as_one_kernel`.

    JAX 0.12.2 declines a loop in which kernels with large buffers could run side by side. It does not look
    for them in a loop or a call of at most `FEW_STEPS` steps.
    """
    return _marked(jax.jit(function)(*args)) if jax.__version_info__ >= (0, 12, 2) else function(*args)


def _marked(outputs: Any, **marks: str) -> Any:
    """The outputs of a `jit`, which XLA then keeps as a call."""
    leaves, structure = jax.tree.flatten(outputs)
    with contextlib.suppress(*_GONE):
        if may_mark.value:
            mark = import_module("jax.experimental.xla_metadata").set_xla_metadata
            leaves[0] = mark(leaves[0], inlineable="false", **marks)
    return jax.tree.unflatten(structure, leaves)


def without_source_lines() -> Any:
    """A context for lowering the library's own code, which saves describing a stack for each operation."""
    with contextlib.suppress(*_GONE):
        return import_module("jax._src.config").traceback_in_locations_limit(0)
    return contextlib.nullcontext()


def compiled(lowered: Any, options: dict[str, Any]) -> Any:
    """With these options of XLA's or, if it no longer knows one, with none."""
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        if not any(name in str(error) for name in options):
            raise
        return lowered.compile()


def serialized(program: Any) -> Any:
    """What `deserialized` takes. If either raises, the cache on disk is not used."""
    return import_module("jax.experimental.serialize_executable").serialize(program)


def deserialized(stored: Any, devices: list[Any]) -> Any:
    """The compiled program."""
    load = import_module("jax.experimental.serialize_executable").deserialize_and_load
    return load(*stored, devices[0].client, devices)


@contextlib.contextmanager
def hits_in_jaxs_cache() -> Iterator[list[str]]:
    """A CPU program that JAX's own cache has loaded serialises without its kernels, and so fails to load."""
    hits: list[str] = []

    def note(event: str, **_: Any) -> None:
        if event.endswith("compilation_cache/cache_hits"):
            hits.append(event)

    jax.monitoring.register_event_listener(note)
    try:
        yield hits
    finally:
        jax.monitoring.unregister_event_listener(note)


# Running.


@functools.cache
def without_hand_over(device: Any) -> Any:
    """For a CPU device, one that runs a program in the calling thread; failing that, the same device.

    JAX's own hand it to another thread and back, which takes longer than a small generation does. That can
    be turned off only for the whole process, so this device belongs to a client of its own.
    """
    if device.platform == "cpu":
        with contextlib.suppress(*_GONE):
            client = import_module("jaxlib.xla_client").make_cpu_client(asynchronous=False, num_devices=1)
            return client.devices()[0]
    return device


_meetings = itertools.count()


def wait_for_all_hosts() -> None:
    """For up to 24 days, while still noticing a host that has died. A collective alone waits a minute."""
    with contextlib.suppress(*_GONE):
        client = import_module("jax._src.distributed").global_state.client
        client.wait_at_barrier(f"evojax_suite/{next(_meetings)}", 2**31 - 1)
