"""Reading the import statements of a source file without running it."""

import ast
from collections.abc import Iterator, Sequence
from pathlib import Path


def list_imports(source: bytes, includes_functions: bool = True) -> list[str]:
    """Return the dotted names that `source` imports. `from .a import b` gives `.a.b`."""
    try:
        return list(_iterate_imports(ast.parse(source), includes_functions))
    except (SyntaxError, ValueError):
        return []


def find_imported_files(path: Path, source: bytes, search_path: Sequence[str]) -> Iterator[Path]:
    """Yield the files under `search_path` that the module at `path` may import."""
    for name in list_imports(source):
        parts = name.lstrip(".").split(".")
        level = len(name) - len(name.lstrip("."))
        for root in path.parents[level - 1 : level] if level else map(Path, search_path):
            for length in range(1, len(parts) + 1):
                stem = root.joinpath(*parts[:length])
                yield from filter(Path.is_file, (stem.parent / f"{stem.name}.py", stem / "__init__.py"))


def _iterate_imports(node: ast.AST, includes_functions: bool) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        prefix = "." * node.level + (f"{node.module}." if node.module else "")
        yield from (prefix + alias.name for alias in node.names)
    elif includes_functions or not isinstance(node, ast.FunctionDef):
        for child in ast.iter_child_nodes(node):
            yield from _iterate_imports(child, includes_functions)
