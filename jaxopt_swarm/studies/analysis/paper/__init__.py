"""A study as the experiment section of a manuscript: LaTeX tables, PDF figures and BibTeX."""

import hashlib
import re
import warnings
from pathlib import Path

import xarray as xr

from jaxopt_swarm.base.checks import whole_number
from jaxopt_swarm.base.files import PathLike, replacing
from jaxopt_swarm.studies.analysis import latex
from jaxopt_swarm.studies.analysis.paper import citations, figures, methods, tables
from jaxopt_swarm.studies.analysis.paper.draft import SIGNATURE, Draft

_SAMPLE = r"""\documentclass[twocolumn]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{booktabs,graphicx}
%s\begin{document}
\section{Experiments}
%s
\bibliographystyle{plain}
\bibliography{references}
\end{document}
"""


def paper(
    study: xr.Dataset, folder: PathLike, *, reference: str | None = None, digits: int = 3
) -> Path:
    """Write tables, figures, a paragraph of methods and BibTeX, with a document that uses them.

    Ranks and tests across problems go by the mean, which is what the tables show. Unedited files
    of an earlier call are replaced, and no others. Returns the path of the document, sample.tex.

    Args:
        study: what `study`, `load` or `from_csv` returned.
        folder: where to write; it is made if need be.
        reference: the algorithm that the others are tested against; by default, the one with the
            best mean rank.
        digits: the significant digits of means and deviations.
    """
    draft = Draft.of(study, reference, whole_number("digits", digits, 1))
    drawn = figures.draw(draft)
    parts = {
        "settings": tables.settings(draft),
        "results": tables.results(draft),
        "p_values": tables.p_values(draft),
        "across_problems": tables.across_problems(draft),
        "competition_score": tables.competition_score(draft),
    }
    parts = {"methods": methods.paragraph(draft, "".join(parts.values())), **parts}
    parts["figures"] = "\n".join(figure.latex for figure in drawn)
    # LaTeX fails when too many floats wait for a place, and \clearpage places them.
    body = "\n".join(
        rf"\input{{{name}}}" + r"\clearpage" * (text.count(r"\caption") > 8)
        for name, text in parts.items()
    )
    texts = {f"{name}.tex": text for name, text in parts.items()}
    foreign = latex.unprintable(re.sub(r"(?m)^%.*", "", "".join(parts.values())))
    if foreign:
        warnings.warn(
            f"pdfLaTeX needs a package to print {' '.join(foreign)}, so sample.tex shows "
            "stand-ins. Use XeLaTeX with a font that has them, or other labels.",
            stacklevel=2,
        )
    texts["sample.tex"] = _SAMPLE % (latex.stand_ins(foreign), body)
    texts["references.bib"] = citations.bibliography(parts["methods"] + parts["figures"])
    files = {name: _signed(text.encode()) for name, text in texts.items()}
    files.update({figure.name: figure.pdf for figure in drawn})
    root = Path(folder).expanduser()
    _write(files, root)
    return root / "sample.tex"


def _signed(text: bytes) -> bytes:
    """Add a first line with a checksum, by which a later call can tell if the file was edited."""
    return f"% Written by {SIGNATURE} ({hashlib.sha256(text).hexdigest()[:12]})\n".encode() + text


def _is_as_written(path: Path) -> bool:
    contents = path.read_bytes()
    if path.suffix == ".pdf":
        return SIGNATURE.encode() in contents
    # Git on Windows changes line endings, and that must not count as an edit.
    contents = contents.replace(b"\r\n", b"\n")
    return contents == _signed(contents.partition(b"\n")[2])


def _write(files: dict[str, bytes], root: Path) -> None:
    """Never overwrite a user's file: the folder may be the manuscript's, with its own BibTeX."""
    if root.exists() and not root.is_dir():
        raise NotADirectoryError(f"{root} is a file, but the tables and figures need a folder.")
    for path in (root / name for name in files):
        if path.exists() and not _is_as_written(path):
            raise FileExistsError(
                f"{path} is your own, or has been edited: rename it, or use another folder."
            )
    root.mkdir(parents=True, exist_ok=True)
    for name, contents in files.items():
        with replacing(root / name) as temporary:
            temporary.write_bytes(contents)
