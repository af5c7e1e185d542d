from jaxdm.core.errors import located  # noqa: F401
