"""Calling a fit's large functions, whose first use is nearly all compilation."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxdm.core.executables import call_stored
from jaxdm.core.validation import is_traced, under_jit

# XLA's older code generator compiles a fit's many small kernels in half the time.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``jax.jit`` with a static first argument, and found in the store if one is on."""
    nested = jax.jit(function, static_argnums=0)

    @functools.cache
    def outermost() -> Any:
        return jax.jit(function, static_argnums=0, compiler_options=_known_options())

    @functools.wraps(function)
    def call(static: Hashable, *arguments: Any) -> Any:
        if is_traced(arguments) or under_jit():
            return nested(static, *arguments)
        return call_stored(outermost(), static, *arguments)

    return call


@functools.cache
def _known_options() -> dict[str, Any]:
    """Newer versions of XLA have only the one generator."""
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _OPTIONS
