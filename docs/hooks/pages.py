"""Keep the pages beside mkdocs.yml, which MkDocs refuses as a `docs_dir` in the file itself."""

from pathlib import Path


def on_config(config):
    config.docs_dir = str(Path(config.config_file_path).parent)
