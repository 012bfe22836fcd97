site_name: apfem
site_description: Asymptotic-preserving finite elements for strongly anisotropic diffusion
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false  # which would load from the network

nav:
  - Home: index.md
  - Installing: install.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - The case file: case-file.md
  - Tables: tables.md
  - Commands: commands.md
  - Results: results.md
  - Accuracy: accuracy.md
  - Python: python.md
  - Coefficients: coefficients.md
  - Reference: reference.md
  - Geometry: geometry.md
  - Fields: fields.md
  - Tokamaks: tokamak.md
  - Stellarators: stellarator.md
  - Devices in 3D: devices.md
  - The physics of the edge: edge.md
  - The ionosphere: ionosphere.md
  - Events and magnetometers: events.md
  - Time: time.md
  - Fitting to measurements: fitting.md
  - Derivatives: derivatives.md
  - The method: method.md
  - Extending the method: extending.md
  - The paper's results: paper.md
  - Performance: performance.md
  - Architecture: architecture.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_section_style: list
