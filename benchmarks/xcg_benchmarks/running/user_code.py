"""Functions from the user's files: `model.py:objective` or `package.module:objective`."""

import importlib
import importlib.machinery
import importlib.util
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from xcg.algorithm.line_searches.catalogue import LINE_SEARCHES
from xcg.algorithm.methods import METHODS
from xcg_benchmarks.errors import UsageError, one_line

PREFIX = "_xcg_user_"
DOTTED = re.compile(r"([^\W\d][\w.]*):[^\W\d]\w*(:|$)")
_folders: list[Path] = []  # that user code has been loaded from
_added_to_path: list[str] = []
_loaded_before: set[str] = set()  # the modules that were there before any of the user's


def is_reference(text: str) -> bool:
    text = text.partition("line_search=")[0]  # a method's search may be the user's too
    if ".py:" in text or text.endswith(".py"):
        return True
    dotted = DOTTED.match(text)
    return dotted is not None and dotted[1].lower().replace("_", "-") not in (
        *METHODS,
        *LINE_SEARCHES,
        "cutest",
    )


def split_reference(text: str) -> tuple[str, str]:
    """`model.py:objective` as the file or module, and the rest."""
    head = text.partition("line_search=")[0]
    suffix = ".py" if ".py:" in head or head.endswith(".py") else ""
    stem, _, rest = text.partition(f"{suffix}:")
    if not rest:
        raise UsageError(f"name a function in the file, as in {text.rstrip(':')}:objective")
    return stem + suffix, rest


def module_at(path: str) -> ModuleType:
    if path.endswith(".py") and not Path(path).is_file():
        raise UsageError(f"there is no file {path}")
    if not _loaded_before:
        _loaded_before.update(sys.modules)
    # Python would take a file edited within the second for the one that it has compiled.
    wrote, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        if path.endswith(".py"):
            return _import_file(Path(path).resolve())
        _search_in(Path.cwd())
        return importlib.import_module(path)
    except (Exception, SystemExit) as error:
        raise UsageError(f"{path} failed on import: {one_line(error)}") from error
    finally:
        sys.dont_write_bytecode = wrote


def function_at(path: str, name: str) -> Any:
    function = getattr(module_at(path), name, None)
    if not callable(function):
        raise UsageError(f"{path} defines no function {name}")
    return function


def forget() -> None:
    """Unload the user's code, so that another command in this process reads it afresh."""
    new = set(sys.modules) - _loaded_before if _loaded_before else set()
    tops = {name for name in new if name.startswith(PREFIX) or _was_found_by_us(name)}
    for name in [name for name in new if name.partition(".")[0] in tops]:
        del sys.modules[name]
    sys.path[:] = [folder for folder in sys.path if folder not in _added_to_path]
    _folders.clear()
    _loaded_before.clear()
    _added_to_path.clear()
    importlib.invalidate_caches()


def _was_found_by_us(name: str) -> bool:
    if "." in name or not _added_to_path:
        return False
    spec = getattr(sys.modules[name], "__spec__", None)
    places = spec and (spec.submodule_search_locations or [spec.origin])
    return any(place and str(Path(place).parent) in _added_to_path for place in places or ())


def _search_in(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
        _added_to_path.append(str(folder))


def _import_file(file: Path) -> ModuleType:
    """As part of its package, but under a private name, which cannot shadow a real package."""
    root = file.parent
    while (root / "__init__.py").is_file() and root != root.parent:
        root = root.parent
    for folder in (file.parent, root, Path.cwd()):
        _search_in(folder)
    if root not in _folders:
        _folders.append(root)
        top = importlib.machinery.ModuleSpec(f"{PREFIX}{len(_folders)}", None, is_package=True)
        top.submodule_search_locations = [str(root)]
        sys.modules[top.name] = importlib.util.module_from_spec(top)
    package = ".".join(
        [f"{PREFIX}{_folders.index(root) + 1}", *file.parent.relative_to(root).parts]
    )
    importlib.import_module(package)
    name = f"{package}.{file.stem.replace('.', '_')}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, file)
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
