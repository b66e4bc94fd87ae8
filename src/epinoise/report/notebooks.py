"""Running notebooks headlessly. Results appear only once a run has succeeded."""

import atexit
import logging
import os
import secrets
import signal
import sys
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from papermill.translators import PythonTranslator

from epinoise.model.atomic import replacing, staging
from epinoise.model.bundle import BUNDLE, CHECKOUT, is_published, locate
from epinoise.report.page import standalone
from epinoise.symbolic.errors import ModelError, unknown

_LONGEST_SOCKET = 90  # characters; a Unix socket's path may have about 100, with Jupyter's suffix
_INJECTED = "injected-parameters"
# Python's collector would walk SymPy's and Numba's millions of objects again and again.
_FEWER_COLLECTIONS = "__import__('gc').set_threshold(200_000)"
_METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}


class _ThisInterpreter(AsyncKernelManager):
    """With no folders to search, "python3" is the interpreter that runs us."""

    def __init__(self, **options: Any) -> None:
        socket = os.path.join(tempfile.gettempdir(), f"epinoise-{secrets.token_hex(8)}")
        if os.name == "posix" and len(socket) < _LONGEST_SOCKET:  # then no port is opened
            options |= {"transport": "ipc", "ip": socket}
        super().__init__(**options, kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        """Start it. nbclient stops it on Ctrl-C only once it has answered, so we do before then."""
        await super().start_kernel(**options)
        provisioner: Any = self.provisioner
        atexit.register(self.cleanup_ipc_files)
        atexit.register(provisioner.process.kill)


def _source(key: str) -> Any:
    """The bundled notebook of that name."""
    paths = {path.stem: path for path in sorted((BUNDLE / "notebooks").glob("*.ipynb"))}
    if key not in paths:
        raise ModelError(unknown("notebook", key, paths))
    return nbformat.read(paths[key], as_version=4)


def parameter_names(key: str) -> list[str]:
    """The names that a notebook's `parameters` cell sets."""
    cells = [cell for cell in _source(key).cells if "parameters" in cell.metadata.get("tags", [])]
    return [parameter.name for cell in cells for parameter in PythonTranslator.inspect(cell)]


def check_parameters(key: str, parameters: Mapping[str, Any]) -> None:
    """Refuse a parameter that the notebook does not have, before a kernel is started for it."""
    known = parameter_names(key)
    for name in parameters:
        if name == "out":
            raise ModelError("The output folder is set by --out.")
        if name not in known:
            message = unknown(f"parameter of {key}:", name, known)
            raise ModelError(f"{message} For a value of the model, use --set NAME VALUE.")


def _execute(key: str, parameters: Mapping[str, Any], folder: Path, **hooks: Any) -> Any:
    """The executed notebook, free of all that differs from run to run. It writes to `folder`.

    The `hooks` are those of nbclient, such as `on_cell_start`.
    """
    notebook = _source(key)
    for cell in notebook.cells:
        cell.metadata.setdefault("tags", [])
    notebook.metadata.papermill = {}
    logging.getLogger("papermill").setLevel(logging.ERROR)
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)  # it reports a kernel that Ctrl-C ended
    try:
        notebook = papermill.execute_notebook(
            notebook,
            None,
            {**parameters, "out": "."},
            kernel_name="python3",
            cwd=str(folder),
            progress_bar={"desc": key, "leave": False} if sys.stderr.isatty() else False,
            kernel_manager_class=_ThisInterpreter,
            extra_arguments=[f"--IPKernelApp.exec_lines={_FEWER_COLLECTIONS}"],
            shutdown_kernel="immediate",
            **hooks,
        )
    except papermill.PapermillExecutionError as error:
        cause = "" if error.ename == "ModelError" else f"cell {error.exec_count}, {error.ename}: "
        raise ModelError(f"{key} failed: {cause}{error.evalue}") from None
    except DeadKernelError:
        raise ModelError(f"{key} was stopped before its end.") from None
    notebook.metadata = nbformat.from_dict(_METADATA)
    for cell in notebook.cells:
        cell.metadata = nbformat.from_dict(
            {"tags": cell.metadata.tags} if cell.metadata.tags else {}
        )
        if cell.cell_type == "code":
            if cell.execution_count is None:
                raise ModelError(f"{key} was stopped before its end.")
            # Warnings name local paths, so they go to the terminal.
            sys.stderr.writelines(
                each.text for each in cell.outputs if each.get("name") == "stderr"
            )
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
    return notebook


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back while files are moved, so that they all are."""
    held: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if held:
        raise KeyboardInterrupt


def _move_files(source: Path, target: Path) -> None:
    """Move finished files into place. Each move is atomic, since both folders are on one disk."""
    target.mkdir(exist_ok=True)
    for path in sorted(source.iterdir()):
        os.replace(path, target / path.name)


def _with_full_paths(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The notebook runs in another folder than the one in which its paths were typed."""
    full = dict(parameters)
    if "model" in full:
        full["model"] = str(locate(full["model"]).resolve())
    if "ledgers" in full and any(Path(full["ledgers"]).glob("*/claims.csv")):
        full["ledgers"] = str(Path(full["ledgers"]).resolve())
    return full


def reproduce(key: str, out: Path, parameters: Mapping[str, Any], publish: bool = False) -> Path:
    """Run a notebook into `out/key`. To `publish` is to rewrite the notebook itself as well."""
    target = out / key
    if publish and (parameters or CHECKOUT is None):
        raise ModelError("--publish works in a clone only, and with no parameter changed.")
    if not publish and is_published(target):
        raise ModelError("Only `make all` writes to the published folders. Choose another --out.")
    check_parameters(key, parameters)
    parameters = _with_full_paths(parameters)
    if "ledgers" in parameter_names(key):  # it reads what the papers' notebooks wrote
        parameters = {"ledgers": "..", **parameters}
    with staging(out) as scratch:
        notebook = _execute(key, parameters, scratch)
        if not publish:
            nbformat.write(notebook, scratch / f"{key}.ipynb")
        with _uninterrupted():
            if publish:
                _publish(notebook, key)
                for stale in target.glob("*"):
                    if (
                        stale.suffix in (".png", ".pdf", ".csv")
                        and not (scratch / stale.name).exists()
                    ):
                        stale.unlink()
            _move_files(scratch, target)
    return target


def _publish(notebook: Any, key: str) -> None:
    """Rewrite a bundled notebook with its outputs, without the cell that papermill put in."""
    notebook.cells = [
        cell for cell in notebook.cells if _INJECTED not in cell.metadata.get("tags", [])
    ]
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for count, cell in enumerate(code, start=1):
        for counted in (cell, *(each for each in cell.outputs if "execution_count" in each)):
            counted.execution_count = count
    with replacing(BUNDLE / "notebooks" / f"{key}.ipynb") as draft:
        nbformat.write(notebook, draft)


def _title(path: Path) -> str:
    """The name of the model in a file, or else that of the file. A bad file is refused."""
    from epinoise.model.files import load  # SymPy is slow to import, and only a report needs it

    return load(path).name or path.stem


def report(model: str, out: Path, parameters: Mapping[str, Any]) -> Path:
    """Run your_model.ipynb on a model, into `out`; returns the HTML copy."""
    key = "your_model"
    if is_published(out):
        raise ModelError("Only `make all` writes to the published folders. Choose another --out.")
    check_parameters(key, parameters)
    path = locate(model).resolve()  # papermill changes the working folder
    with staging(out) as scratch, ThreadPoolExecutor(1) as pool:
        # The file is read while the kernel starts, and a bad one is refused before the first cell.
        title = pool.submit(_title, path)
        parameters = {**parameters, "model": str(path)}
        notebook = _execute(key, parameters, scratch, on_cell_start=lambda **_: title.result())
        nbformat.write(notebook, scratch / f"{key}.ipynb")
        page = standalone(notebook, title.result())
        (scratch / f"{key}.html").write_text(page, encoding="utf-8")
        with _uninterrupted():
            _move_files(scratch, out)
    return out / f"{key}.html"
