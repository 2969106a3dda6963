"""Lviv's case table, made from the National Health Service of Ukraine's daily file."""

import hashlib
import http.client
import sys
import urllib.error
import urllib.request
from pathlib import Path

import pandas as pd

from ..common.errors import InputError, located
from ..common.files import data_folder, drafted, read_bytes
from .archives import unpack
from .table import Table

COMMIT = "e668caef9af57df35271ab57bf86be7f890ec30a"
ARCHIVE = "covid19_by_settlement_dynamics.zip"
URL = f"https://raw.githubusercontent.com/VasiaPiven/covid19_ua/{COMMIT}/{ARCHIVE}"
GIT_BLOB = "8cc826142326c504f9b99f7d0bcc16b999f0fab1"

# A village in another region is also named Lviv.
LVIV = {"registration_area": ["Львівська"], "registration_settlement": ["Львів"]}
DAILY_COUNTS = {"confirmed": "new_confirm", "deaths": "new_death", "recovered": "new_recover"}


def write_lviv(archive: Path | None, overwrite: bool) -> tuple[Path, int]:
    """Write lviv_city.csv into the data folder. Returns its path and its number of dates."""
    target = data_folder() / "lviv_city.csv"
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists already. Replace it with --overwrite.")
    with located(archive or URL):
        content = read_bytes(archive) if archive else _download()
        _check_hash(content)
        # The hash vouches for the archive, so it may be of any size.
        cases = city_cases(Table(unpack(content, limit=sys.maxsize)[0], where=LVIV))
    with drafted(target) as draft:
        cases.to_csv(draft, index_label="date", lineterminator="\n")
    return target, len(cases)


def city_cases(table: Table) -> pd.DataFrame:
    """Cumulative counts by date. A place can have several rows for one date."""
    daily = pd.DataFrame({name: table.numbers(column) for name, column in DAILY_COUNTS.items()})
    cases = pd.DataFrame(daily.groupby(table.dates("zvit_date")).sum()).cumsum().convert_dtypes()
    return cases.assign(active=cases["confirmed"] - cases["deaths"] - cases["recovered"])


def _download() -> bytes:
    try:
        with urllib.request.urlopen(URL, timeout=60) as response:
            return response.read()
    except (OSError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError):
            error.close()
        raise OSError(
            f"could not download {URL}: {error}. "
            "Fetch it yourself, and pass it with: epibatch data lviv --file FILE"
        ) from None


def _check_hash(content: bytes) -> None:
    found = hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()
    if found != GIT_BLOB:
        raise InputError(
            f"its git hash is {found}, not {GIT_BLOB}. It is damaged, or is not {ARCHIVE} "
            f"as of commit {COMMIT[:7]}."
        )
