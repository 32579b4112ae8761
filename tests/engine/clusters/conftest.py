import os

import pytest


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Put a stand-in for a batch system's command on the path. It runs in `tmp_path`."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def write(name, body):
        (folder / name).write_text(f"#!/bin/bash\ncd '{tmp_path}'\n{body}\n")
        (folder / name).chmod(0o755)

    return write
