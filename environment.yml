# For conda and Binder. tests/test_project.py keeps it in step with pyproject.toml.
name: epinoise
channels:
  - conda-forge
dependencies:
  - python=3.11  # Binder's builder reads only this form
  - h5netcdf>=1.6
  - h5py>=3.12.1
  - ipykernel>=6.29
  - ipython>=8.18
  - jupyter_client>=8.6
  - ipywidgets>=8.1
  - jupyterlab>=4.3
  - latex2mathml>=3.77
  - lazy-loader>=0.4
  - llvmlite>=0.44
  - matplotlib>=3.10
  - mistune>=3.0
  - nbclient>=0.10
  - nbformat>=5.10
  - numba>=0.61,<0.69
  - numpy>=2.1
  - pandas>=2.2.2
  - papermill>=2.6
  - pillow>=11
  - psutil>=6
  - pyyaml>=6
  - scipy>=1.17
  - seaborn>=0.13.2
  - sympy>=1.14
  - threadpoolctl>=3.5
  - tqdm>=4.67
  - typer>=0.18
  - xarray>=2025.10.1
  - z3-solver>=4.13.4
  - pip
  - pip:
      - --editable .
