name: drsls-pyomo
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - charset-normalizer>=3.4
  - filelock>=3.16
  - highspy>=1.12
  - glpk
  - numpy>=2.0
  - scipy>=1.13
  - pandas>=2.2.2
  - matplotlib>=3.10
  - openpyxl>=3.1
  - pydantic>=2.7
  - tabulate>=0.9
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - pyarrow>=17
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
      - pyomo>=6.11  # from PyPI, since mirrors of conda-forge can lack this release
      - tclab>=1.0
      - amqtt>=0.12
      - asyncua>=2.1
      - paho-mqtt>=2.1
      - pymodbus>=3.16
      - --editable .
