"""`epibatch data lviv`, against a generated archive and a loopback server."""

import functools
import http.server
import subprocess
import threading
import zipfile

import pytest
from epibatch.engine.io import nhsu

GENERATED = """\
new_recover,new_death,new_confirm,registration_settlement,registration_area,zvit_date
0,0,4,Львів,Львівська,2020-04-02
0,0,3,Львів,Львівська,2020-04-01
2,1,6,Львів,Львівська,2020-04-02
0,0,70,Львів,Дніпропетровська,2020-04-02
0,0,90,Стрий,Львівська,2020-04-03
5,0,0,Львів,Львівська,2020-04-05
"""
EXPECTED = """\
date,confirmed,deaths,recovered,active
2020-04-01,3,0,0,3
2020-04-02,13,1,2,10
2020-04-05,13,1,7,5
"""


@pytest.fixture
def archive(tmp_path, monkeypatch):
    path = tmp_path / "served" / "daily.zip"
    path.parent.mkdir()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as zipped:
        zipped.writestr("any name.csv", GENERATED)
    blob = subprocess.run(["git", "hash-object", path], check=True, capture_output=True, text=True)
    monkeypatch.setattr(nhsu, "GIT_BLOB", blob.stdout.strip())
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=path.parent)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(nhsu, "URL", f"http://127.0.0.1:{server.server_port}/daily.zip")
        yield path
        server.shutdown()


def test_a_download_is_summed_for_the_city_alone(cli, archive, tmp_path):
    assert cli("data", "lviv").code == 0
    assert (tmp_path / "data/lviv_city.csv").read_text() == EXPECTED


def test_a_file_replaces_an_earlier_table_only_on_request(cli, archive, write):
    target = write("data/lviv_city.csv", "mine")
    assert cli("data", "lviv", "--file", archive).code == 2
    assert target.read_text() == "mine"
    assert cli("data", "lviv", "--file", archive, "--overwrite").code == 0
    assert target.read_text() == EXPECTED


def test_a_wrong_hash_writes_nothing(cli, archive, tmp_path):
    archive.write_bytes(archive.read_bytes() + b"!")
    outcome = cli("data", "lviv")
    assert (outcome.code, "git hash" in outcome.err) == (2, True)
    assert not (tmp_path / "data").exists()


def test_a_failed_download_offers_the_other_way(cli, archive):
    archive.unlink()
    outcome = cli("data", "lviv")
    assert (outcome.code, "--file" in outcome.err) == (1, True)


def test_the_columns_that_we_read_are_in_the_published_header(reference_data):
    header = (reference_data / "nhsu_dynamics_header.csv").read_text("utf-8-sig").strip().split(",")
    assert {"zvit_date", *nhsu.LVIV, *nhsu.DAILY_COUNTS.values()} <= set(header)
