"""The packaged examples. A wheel carries copies of models/ and data/, which stay their one source."""

import re
from pathlib import Path

from ..errors import InputError
from ..support.files import replacing_together

_PACKAGE = Path(__file__).parent.parent
_DATA_FILE = re.compile(r'"\.\./data/([^"]+)"')  # also in a comment, for held-out data


def write_example(name: str, folder: Path, force: bool) -> Path:
    """The problem file as `folder`/problem.toml, with its data beside it."""
    home = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent
    text = (home / "models" / f"{name}.toml").read_text(encoding="utf-8")
    files = {log: (home / "data" / log).read_bytes() for log in _DATA_FILE.findall(text)}
    files["problem.toml"] = _DATA_FILE.sub(r'"\1"', text).encode()
    for file, content in files.items():
        if not force and (folder / file).is_file() and (folder / file).read_bytes() != content:
            raise InputError(f"{folder / file} exists; choose another folder, or replace it with --force")
    with replacing_together(folder) as scratch_for:
        for file, content in files.items():
            scratch_for(file).write_bytes(content)
    return folder / "problem.toml"
