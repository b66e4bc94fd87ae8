import gc

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The notebooks go first, so that no worker is idle while the last of them runs."""
    items.sort(key=lambda item: item.path.name != "test_notebooks.py")


def pytest_collection_finish():
    """The collector would walk SymPy's and Numba's millions of objects again and again."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(scope="session")
def methods(pytestconfig):
    """The functions of notebooks/methods.ipynb, so that it shows what the tests hold."""
    import nbformat  # here, so that the process which starts the workers need not wait for it

    cells = nbformat.read(pytestconfig.rootpath / "notebooks" / "methods.ipynb", as_version=4).cells
    namespace = {}
    for cell in cells:
        if "definitions" in cell.metadata.get("tags", []):
            exec(cell.source, namespace)
    return type(
        "Methods", (), {k: staticmethod(v) if callable(v) else v for k, v in namespace.items()}
    )
