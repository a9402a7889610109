site_name: dfp
site_description: Nash equilibria of stochastic differential games by deep fictitious play
site_dir: build/site
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
extra_css: [site.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: {generic: true, smart_dollar: false}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
nav:
  - index.md
  - Start: [tutorial.md, choosing.md]
  - Kinds of game: [crowds.md, mean-field.md, periods.md, constraints.md, planner.md, gallery.md]
  - Trust: [trust.md, troubles.md]
  - Reference: [api.md, run-folder.md, devices.md]
  - Methods: [paper.md, method.md, performance.md]
