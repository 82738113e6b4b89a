site_name: jaxcprox
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - Using it:
      - problems.md
      - kkt-test.md
      - float32.md
      - solvers.md
      - quadratic.md
      - regularizers.md
      - derivatives.md
      - compiling.md
      - regression.md
      - sparse.md
      - scale.md
      - failures.md
      - migrating.md
  - The methods:
      - prox-newton.md
      - interior-point.md
      - tmap.md
      - pasa.md
      - decomposition-pg.md
      - sqp-pg.md
      - exact-penalty.md
  - Benchmarks:
      - benchmarks.md
      - benchmark-method.md
  - architecture.md
  - api.md
