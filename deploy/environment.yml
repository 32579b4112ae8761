# corrpipe's dependencies from conda-forge; pip adds the rest. In the folder of the source:
#
#     conda env create --file deploy/environment.yml
#     conda activate corrpipe
#     pip install .
name: corrpipe
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - pip
  - astropy-base>=7.0
  - cryptography>=42.0
  - dask-core>=2025.1
  - dask-jobqueue>=0.9
  - distributed>=2025.1
  - google-crc32c>=1.5
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - msgspec>=0.19
  - numpy>=2.0
  - psutil>=5.9.4
  - pyerfa>=2.0.1.1
  - pyyaml>=6.0.1
  - rich>=13.7
  - scipy>=1.14
  - threadpoolctl>=3.5
  - python-xxhash>=3.4
  - zarr>=3.1.3,<4
