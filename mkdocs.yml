site_name: otfs-deploy
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages also open straight from the disk
hooks: [docs/hooks/pages.py]
exclude_docs: /hooks/
watch: [README.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the network
  navigation_depth: 3
extra_css: [highlight.css, site.css]

markdown_extensions:
  - attr_list
  - codehilite:
      guess_lang: false
  - toc:
      permalink: "#"

nav:
  - Home: index.md
  - Start:
      - install.md
      - Tutorial: tutorial.md
      - glossary.md
  - Your simulator:
      - conventions.md
      - runtime.md
      - matrices.md
      - channels.md
      - files.md
      - matlab.md
  - Your radio:
      - receiver.md
      - recordings.md
      - gnuradio.md
      - c.md
  - Your model and GPU:
      - models.md
      - training.md
      - export.md
      - tensorrt.md
      - fused.md
      - ci.md
  - Reference:
      - api.md
      - commands.md
      - c-reference.md
      - matlab-reference.md
      - benchmarks.md
      - appendix.md
      - architecture.md
