site_name: xda
site_description: Ensemble data assimilation for xarray
theme: readthedocs
use_directory_urls: false
nav:
  - index.md
  - concepts.md
  - choosing-a-filter.md
  - observations.md
  - reading-observations.md
  - models.md
  - dask.md
  - command-line.md
  - plots.md
  - results.md
  - performance.md
  - limits.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            filters: ["!^_", "^__call__$"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
