site_name: torch_sso
site_description: Sequential subspace optimizers for PyTorch
site_dir: build/reference
use_directory_urls: false
strict: true
watch: [README.md, CHANGELOG.md, torch_sso]
hooks: [scripts/site_hooks.py]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_signature_annotations: true
            show_source: false

# The hooks add the README, the changelog, and a page for each public module.
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/gpt.md
      - tutorials/pinn.md
      - tutorials/error-bars.md
      - tutorials/fine-tuning.md
      - tutorials/bounded-fit.md
      - tutorials/many-fits.md
      - examples.md
  - Guides:
      - training.md
      - lqnsso.md
      - bounds.md
      - stopping.md
      - minimize: minimize.md
      - least_squares: least-squares.md
      - GaussNewton: gauss-newton.md
      - projective-gd.md
      - troubleshooting.md
      - checkpoints.md
      - frameworks.md
      - devices.md
      - distributed.md
      - other-optimizers.md
      - confidence.md
  - Benchmarks:
      - benchmarks-training.md
      - benchmarks.md
      - benchmarks-long.md
      - Benchmarks of minimize: benchmarks-minimize.md
      - benchmarks-minibatch.md
      - benchmarks-real.md
  - Methods:
      - lqnsso-method.md
      - projective-gd-method.md
      - papers.md
      - errata.md
  - Project:
      - CHANGELOG.md
      - code-map.md
