"""Teach Numba what `compiler` has marked, what `lanes` are, and how to call SciPy's BLAS. It is slow to import."""

import functools
import inspect
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

from fmvi.kernels import lanes

VECTOR = ir.VectorType(ir.DoubleType(), lanes.N_LANES)


def dispatcher_for(function: Callable[..., Any], folder: Path | None) -> Any:
    """Return a function that compiles on its first call, unless the folder has it."""
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.njit(function, cache=folder is not None, nogil=True, no_cfunc_wrapper=True, **_options(True))
    finally:
        numba.config.CACHE_DIR = before


def _options(reorders: bool) -> dict[str, Any]:
    # No flag lets the compiler assume that there are no infinities or NaN.
    return {"error_model": "numpy", "fastmath": {"contract", "nsz", "reassoc"} if reorders else {"contract"}}


def register_function(called: Callable[..., Any], compiled: Callable[..., Any], reorders: bool) -> None:
    """Have `compiled` stand for `called`."""
    # The functions of one number keep their order, and must be inlined for a loop over them to be vectorised.
    options = _options(reorders) | {"no_cpython_wrapper": True, "forceinline": not reorders}
    extending.overload(called, jit_options=options, strict=False)(_always(compiled))


def register_methods(cls: type) -> None:
    """Have a named tuple's public methods compiled where they are called."""
    for name, method in vars(cls).items():
        if inspect.isfunction(method) and not name.startswith("_"):
            options = _options(True) | {"no_cpython_wrapper": True}
            register = extending.overload_method(types.BaseNamedTuple, name, jit_options=options, strict=False)
            register(_for_class(cls, method))


def _always(code: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *_: code


def _for_class(cls: type, method: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(method)(lambda own, *_: method if own.instance_class is cls else None)


def register_routine(called: Callable[..., None], module: str) -> None:
    """Fortran takes every argument by its address. The first array's type says which precision is meant."""
    symbols = {types.float32: f"s{called.__name__}", types.float64: f"d{called.__name__}"}
    for symbol in symbols.values():
        binding.add_symbol(f"fmvi_{symbol}", extending.get_cython_function_address(module, symbol))

    @extending.intrinsic
    def call(_: object, kinds: Any) -> Any:
        dtype = next(kind.dtype for kind in kinds if isinstance(kind, types.Array))

        def generate(context: Any, builder: Any, _: object, values: Any) -> Any:
            addresses = []
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, values[0]), strict=True):
                if isinstance(kind, types.Array):
                    address = context.make_array(kind)(context, builder, value).data
                else:
                    wanted = dtype if isinstance(kind, types.Float) else types.int32
                    address = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wanted))
                addresses.append(builder.bitcast(address, cgutils.voidptr_t))
            signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
            builder.call(cgutils.get_or_insert_function(builder.module, signature, f"fmvi_{symbols[dtype]}"), addresses)
            return context.get_dummy_value()

        return types.void(kinds), generate

    extending.overload(called, strict=False)(_always(lambda *arguments: call(arguments)))


class Lanes(types.Type):
    """Numba's type for them."""


LANES = Lanes("lanes")
extending.register_model(Lanes)(lambda manager, kind: extending.models.PrimitiveModel(manager, kind, VECTOR))


def _define(called: Callable[..., Any], result: Any, kinds: tuple[Any, ...], generate: Callable[..., Any]) -> None:
    """Have a call with some kinds of argument become the instructions that are generated from their values."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if isinstance(array := signature.args[0], types.Array):
            assert (array.dtype, array.layout) == (types.float64, "C")
            address = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
            values = builder.bitcast(address, VECTOR.as_pointer()), *values[2:]
        made = generate(builder, *values)
        return context.get_dummy_value() if result == types.none else made

    @templates.infer_global(called)
    class _(templates.AbstractTemplate):
        def generic(self, given: Any, _: object) -> Any:
            return result(*given) if len(given) == len(kinds) and all(map(isinstance, given, kinds)) else None

    extending.lower_builtin(called, *kinds)(lower)


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.N_LANES)(None))


_define(lanes.spread, LANES, (types.Float,), _spread)
_define(lanes.load, LANES, (types.Array, types.Integer), lambda builder, at: builder.load(at, align=8))
_define(
    lanes.store, types.none, (types.Array, types.Integer, Lanes), lambda builder, at, own: builder.store(own, at, 8)
)
for operation, name in {operator.add: "fadd", operator.mul: "fmul", operator.truediv: "fdiv"}.items():
    _define(operation, LANES, (Lanes, Lanes), getattr(ir.IRBuilder, name))
