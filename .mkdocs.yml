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
  - Getting started:
      - index.md
      - problems.md
      - migrating.md
  - Guides:
      - regression.md
      - layers.md
      - networks.md
      - optax.md
      - sparse.md
      - compiling.md
      - failures.md
      - regularizers.md
      - quadratic.md
      - float32.md
      - gpu.md
      - scale.md
  - Concepts:
      - kkt-test.md
      - derivatives.md
      - solvers.md
  - The methods:
      - prox-newton.md
      - interior-point.md
      - baselines.md
      - tmap.md
      - pasa.md
      - decomposition-pg.md
      - sqp-pg.md
      - exact-penalty.md
  - api.md
  - Benchmarks:
      - benchmarks.md
      - benchmark-method.md
  - architecture.md
  - changelog.md
