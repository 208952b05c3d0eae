name: drsls-pyomo
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pyomo>=6.11
  - highspy>=1.12
  - glpk
  - numpy>=2.0
  - scipy>=1.13
  - pandas>=2.2
  - matplotlib>=3.10
  - openpyxl
  - pydantic>=2.7
  - tabulate
  - threadpoolctl
  - tqdm
  # tests and notebooks
  - pytest
  - pytest-xdist
  - hypothesis
  - control
  - distributed
  - ipykernel
  - nbclient
  - swiglpk
  - pip
  - pip:
      - --editable .
