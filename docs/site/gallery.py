"""Has markdown-exec run the gallery's code, each page in an empty folder of its own.

The site shows what the code printed and drew. A block that fails, or a picture that no block drew,
fails the build. The pictures beside the pages are copies for the repository's readers.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SCRATCH = tempfile.TemporaryDirectory(prefix="sigmaspec-gallery-")


def on_config(config):
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ["MPLBACKEND"] = "agg"
    # The pages reach the scripts as "../examples", as from a folder in a clone.
    if not (link := Path(SCRATCH.name, "examples")).exists():
        link.symlink_to(ROOT / "examples")


def on_page_markdown(markdown, page, files, **_):
    path = Path(page.file.src_uri)
    if path.parent.name != "gallery" or path.stem == "index":
        return markdown
    folder = tempfile.mkdtemp(dir=SCRATCH.name)
    for picture in re.findall(r"\]\((\w+\.png)\)", markdown):
        files.get_file_from_path(f"gallery/{picture}").abs_src_path = str(Path(folder, picture))

    def executed(block):
        language, code = block.groups()
        # The shell must stop at the first command that fails. The reader isn't shown that line.
        code = "set -e  # markdown-exec: hide\n" * (language == "sh") + code
        options = f'exec="true" source="above" result="text" workdir="{folder}"'
        return f'```{language} {options} session="{path.stem}"\n{code}```'

    return re.sub(r"^```(python|sh)\n(.*?)^```$", executed, markdown, flags=re.M | re.S)


def on_page_content(html, **_):
    """Drop the box of output from a block that printed nothing."""
    empty = r'<div class="language-text highlight"><pre><span></span><code>\s*</code></pre></div>'
    return re.sub(empty, "", html)
