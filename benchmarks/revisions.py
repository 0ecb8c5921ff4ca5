"""Another git revision of emjax beside this one, each in a fresh process."""

import compileall
import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


@contextlib.contextmanager
def sources(revision):
    """The folders that hold emjax: this one, and that of the revision if one is named."""
    with tempfile.TemporaryDirectory() as other:
        if revision:
            archive = subprocess.run(
                ["git", "archive", revision, "emjax"], cwd=ROOT, stdout=subprocess.PIPE, check=True
            )
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(other, filter="data")
        yield [ROOT, other] if revision else [ROOT]


def in_fresh_process(script, source, *arguments):
    """What `script --here` prints, as JSON, with the emjax of this folder and no disk cache."""
    compileall.compile_dir(Path(source) / "emjax", quiet=1)  # as pip does when it installs
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    command = [sys.executable, script, "--here", *arguments]
    done = subprocess.run(
        command, env=environment | {"PYTHONPATH": str(source)}, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)
