site_name: smst_jax
site_description: Differentiable slow manifolds of slow-fast ODEs
# The built manual is read from a folder, with no server and no network.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [style.css]
hooks: [tools/manual.py]
watch: [notebooks, smst_jax]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            line_length: 80
            members_order: source
            filters: ["!^_", "^__(call|getitem)__$"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

nav:
  - index.md
  - getting-started.md
  - How to:
      - basics.md
      - model-files.md
      - slow-manifolds.md
      - geometry.md
      - mixed-modes.md
      - flow.md
      - orbits.md
      - diagrams.md
      - bursting.md
      - continuation.md
      - fitting.md
      - sweeps.md
      - bvp.md
      - plots.md
      - saving.md
      - command-line.md
      - errors.md
      - porting.md
  - Notebooks:
      - notebooks/1-your-own-model.md
      - notebooks/2-the-method.md
      - notebooks/3-bursting-and-canards.md
      - notebooks/4-travelling-waves.md
      - notebooks/5-two-slow-variables.md
      - notebooks/6-gradients-and-fitting.md
      - notebooks/7-continuation-and-sweeps.md
      - notebooks/8-sliders.md
      - notebooks/9-a-model-file.md
      - notebooks/10-bifurcation-diagrams.md
      - notebooks/11-dissecting-a-burster.md
  - Background:
      - method.md
      - paper.md
      - open-questions.md
      - trust.md
      - benchmarks.md
      - file-format.md
      - contributing.md
  - API:
      - api/calls.md
      - api/results.md
      - api/plot.md
      - api/models.md
      - api/paper.md
