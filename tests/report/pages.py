"""Read a report's page and tables, as a browser, a printer and a spreadsheet would."""

import csv
import os
import shutil
import subprocess
import unicodedata
from html.parser import HTMLParser

import pytest


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.pictures, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8").partition("<body>")[2])
        self.text = spaced(self.text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.pictures += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def spaced(text):
    return " ".join(text.split())


def table(folder, name):
    with open(folder / "report" / f"{name}.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def figures(folder):
    return {path.stem for path in (folder / "report").glob("*.png")}


def printed_pages(page, folder):
    """The text of each page of the PDF that a real browser prints."""
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    offline = ("disable-background-networking", "disable-component-update", "disable-sync", "disable-quic")
    flags = ["headless", "disable-gpu", "no-first-run", "no-pdf-header-footer", *offline]
    flags += [f"user-data-dir={folder / 'browser'}", f"print-to-pdf={folder / 'report.pdf'}"]
    flags += ["no-sandbox"] * (os.geteuid() == 0)
    subprocess.run(
        [browser, *(f"--{flag}" for flag in flags), page.as_uri()],
        capture_output=True,
        timeout=120,
        check=True,
    )
    reader = pytest.importorskip("pypdf").PdfReader(folder / "report.pdf")
    return [spaced(unicodedata.normalize("NFKC", one.extract_text())) for one in reader.pages]
