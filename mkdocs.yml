site_name: tnmlip
site_description: Machine-learning interatomic potentials with low-rank radial tensors
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs]
extra:
  polyfills: [iframe-worker.js]
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
hooks: [scripts/site_pages.py]
plugins:
  - search
  - offline # so that the site, and its search, also work from a folder
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - Home:
      - index.md
      - comparison.md
  - Tutorials:
      - tutorials/from-a-structure.md
      - tutorials/first-potential.md
      - tutorials/faster-mtp.md
      - tutorials/pytorch-model.md
  - How to:
      - learning.md
      - data.md
      - fitting.md
      - long-range.md
      - elements.md
      - properties.md
      - stability.md
      - lammps.md
      - simulation.md
      - recipes.md
      - compression.md
      - pruning.md
      - error-bars.md
      - active.md
      - cluster.md
      - pytorch.md
      - lowrank.md
      - adapters.md
  - Explanations:
      - explanations/low-rank.md
      - explanations/prior.md
      - explanations/guard.md
      - explanations/grades.md
      - glossary.md
  - Measurements:
      - accuracy.md
      - speed.md
      - paper.md
  - Reference:
      - commands.md
      - api.md
      - data-formats.md
      - mtp.md
      - ace.md
      - etn.md
      - nep.md
      - formats.md
  - Development:
      - development.md
      - architecture.md
      - CHANGELOG.md
