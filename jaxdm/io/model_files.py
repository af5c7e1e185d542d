"""Users' NumPyro models, from Python files."""

from pathlib import Path

from jaxdm.core.errors import InputError
from jaxdm.likelihood.models import Model, checked_model, model_from_source
from jaxdm.likelihood.problem import model_file_error


def read_model(name_or_path: str | Path) -> Model:
    """A built-in model by its name, or the model in a ``.py`` file, whose code is run.

    Never pass a path that came from a data file. The result can be pickled.
    """
    path = Path(name_or_path)
    if path.suffix != ".py":
        return checked_model(str(name_or_path))
    if not path.is_file():
        raise InputError(f"There is no model file {path}. Check the path.")
    try:
        return model_from_source(path.read_text(encoding="utf-8-sig"), str(path))
    except InputError:
        raise
    except Exception as error:
        raise model_file_error(str(path), error) from error
