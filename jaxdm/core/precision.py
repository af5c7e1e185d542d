"""Double precision, without which a cross section of 1e-46 is zero."""

from jaxdm.core.errors import InputError

# JAX is imported inside the functions so that `jaxdm --help` does not wait for it.


def enable_float64() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def require_float64() -> None:
    import jax

    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "JAX's float64 has been switched off, and cross sections such as 1e-46 are zero in "
            'float32. Call jax.config.update("jax_enable_x64", True) before using jaxdm.'
        )
