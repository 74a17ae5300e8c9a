site_name: django-fieldspace
site_description: Offline sync and live updates for Django REST framework.
strict: true

theme:
  name: material
  font: false # Nothing is fetched from elsewhere.
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: teal }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: teal }

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Start here: [tutorial.md, offline.md, concepts.md]
  - Server guides: [adoption.md, models.md, related.md, access.md, scopes.md, security.md, files.md]
  - JavaScript: [client.md, typescript.md, native.md, changing.md]
  - Over HTTP: [records.md, query.md, sync.md, pushing.md, polling.md, streams.md]
  - Running it: [admin.md, deployment.md, databases.md, performance.md]
  - Other protocols: [fieldspace.md, kinto.md, gpodder.md, icar.md]
  - Reference: [api.md, client-reference.md, reference.md, guarantees.md, architecture.md]
