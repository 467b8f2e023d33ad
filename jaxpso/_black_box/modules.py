"""The state of the user's modules, for a worker in another process.

A function that was defined in a module is pickled by its name, and the worker imports that module
afresh. It would then miss whatever the caller has set since, such as `model.LOAD = 2`. So the
modules' data goes with the functions, and `worker.adopt` puts it in place.
"""

import contextlib
import io
import os
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import cloudpickle

_LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in (
        *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        os.path.dirname(os.path.dirname(__file__)),
    )
)
# Of an installed module only settings of these types are sent. The rest is its own business.
_PLAIN = type(None), bool, int, float, complex, str


class _Pickler(cloudpickle.Pickler):
    """A pickler that notes the names of the modules that what it pickles may use."""

    def __init__(self, modules: set[str]) -> None:
        super().__init__(io.BytesIO())
        self._modules = modules

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType):
            self._modules.add(value.__name__)
        elif isinstance(value, types.CodeType):
            self._modules.update(
                value.co_names
            )  # A function may import a module when it is called.
        elif isinstance(value, type | types.FunctionType):
            self._modules.add(value.__module__)
        return super().reducer_override(value)


def pickle_with_modules(functions: list[Any], arguments: tuple[Any, ...]) -> bytes:
    """Return the functions, their arguments, and the settings of every module of the
    user's that they use.

    A setting is an owner, which is a module, a class or a function; a name; and a value.
    """
    used: set[str] = set()
    _Pickler(used).dump((functions, arguments))
    own = {getattr(function, "__module__", None) for function in functions}
    settings: list[tuple[Any, str, Any]] = []
    done = {"__main__"}  # Its functions are pickled with the globals that they use.
    while waiting := sorted(used - done):
        done.update(waiting)
        for module in filter(None, map(sys.modules.get, waiting)):
            if _is_users(module):
                settings += [each for each in _list_settings(module) if _can_be_sent(each, used)]
            elif module.__name__ in own:
                public = ((n, v) for n, v in vars(module).items() if not n.startswith("_"))
                settings += [(module, n, v) for n, v in public if type(v) in _PLAIN]
    return cloudpickle.dumps((functions, arguments, settings))


def _is_users(module: Any) -> bool:
    """Whether a module is Python source that is not installed, or is installed to be edited."""
    file = getattr(module, "__file__", None)
    return isinstance(file, str) and file.endswith(".py") and not file.startswith(_LIBRARIES)


def _list_settings(owner: Any) -> Iterator[tuple[Any, str, Any]]:
    """Give a module's or a class's data, with that of the classes and functions that it defines."""
    module = owner.__name__ if isinstance(owner, types.ModuleType) else owner.__module__
    prefix = "" if isinstance(owner, types.ModuleType) else f"{owner.__qualname__}."
    for name, value in list(vars(owner).items()):
        place = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
        is_its_own = isinstance(value, type | types.FunctionType) and place == (
            module,
            prefix + name,
        )
        if is_its_own and isinstance(value, type):
            yield from _list_settings(value)
        elif is_its_own:  # Its file may have been edited since it was imported.
            yield from (
                (value, each, getattr(value, each)) for each in ("__code__", "__defaults__")
            )
        elif not name.startswith("__") and not (prefix and _belongs_to_a_class(name, value)):
            yield owner, name, value


def _belongs_to_a_class(name: str, value: Any) -> bool:
    """Whether a class's attribute is machinery, such as a property, and not a setting."""
    return name.startswith("_") or (hasattr(value, "__get__") and not callable(value))


def _can_be_sent(setting: tuple[Any, str, Any], used: set[str]) -> bool:
    """Whether it can be pickled. An open file or a lock cannot, and the worker makes its own."""
    with contextlib.suppress(Exception):
        _Pickler(used).dump(setting)
        return True
    return False
