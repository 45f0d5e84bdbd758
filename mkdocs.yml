site_name: wpmec-pyomo
site_dir: build/site
use_directory_urls: false  # So that the pages also open from the disk.

theme: readthedocs
extra_css: [site.css]

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - matlab.md
      - published.md
      - glossary.md
  - Describe a system: [files.md, channels.md, devices.md, networks.md]
  - Solve and study it: [commands.md, api.md, reference.md, studies.md]
  - Change the model: [modelling.md, cones.md, solvers.md]
  - Background: [maths.md, benchmarks.md, architecture.md]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            force_inspection: true  # Some docstrings are completed on import.
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
