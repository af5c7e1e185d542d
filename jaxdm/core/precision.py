"""Double precision, without which a cross section of 1e-46 is zero."""

import os
import sys

from jaxdm.core.errors import InputError

# JAX is imported inside the functions so that `jaxdm --help` does not wait for it.


_SWITCH = "JAX_ENABLE_X64"
_users_setting: list[str | None] = []


def request_float64() -> None:
    """Switch float64 on now, or have JAX do so when it is imported."""
    if "jax" in sys.modules:
        enable_float64()
    else:
        _users_setting.append(os.environ.get(_SWITCH))
        os.environ[_SWITCH] = "1"


def withdraw_request() -> None:
    """Once JAX has read the request, the user's child processes need not inherit it."""
    while _users_setting and "jax" in sys.modules:
        if (setting := _users_setting.pop()) is None:
            os.environ.pop(_SWITCH, None)
        else:
            os.environ[_SWITCH] = setting


def enable_float64() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    withdraw_request()


def require_float64() -> None:
    import jax

    withdraw_request()
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "JAX's float64 has been switched off, and cross sections such as 1e-46 are zero in "
            'float32. Call jax.config.update("jax_enable_x64", True) before using jaxdm.'
        )
