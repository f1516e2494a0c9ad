"""A configuration is read as people save it, and a mistake is named before anything starts."""

import codecs
import shutil
import sqlite3
from contextlib import closing

import pytest

from sigmaspec_daemon import _schema
from tests.support import cli
from tests.support.monitor import toml

TEXT = """\
# Température à 20 °C
database = "results.db"

[[sources]]
kind = "zeromq"
connect = ["tcp://127.0.0.1:5556"]

[instruments."Kühler"]
model = "nir.model"
profile = "nir"
"""


@pytest.fixture
def path(tmp_path, sim):
    shutil.copy(sim.path, tmp_path)
    (tmp_path / "plant.toml").write_text(TEXT, "utf-8")
    return tmp_path / "plant.toml"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_every_unicode_form_and_line_ending_reads_the_same(path, sim, mark, encoding, ending):
    path.write_bytes(mark + TEXT.replace("\n", ending).encode(encoding))
    checked = cli.run("monitor", path, "--check")
    assert checked.stdout == f"Kühler: nir.model, profile 'nir', {sim.model.hash}\n"
    assert not path.with_name("results.db").exists()


def test_a_code_page_is_harmless_in_a_comment_and_refused_in_a_name(path):
    path.write_text(TEXT.replace("ü", "ue"), "cp1252")
    assert cli.run("monitor", path, "--check").stdout.startswith("Kuehler")
    path.write_text(TEXT, "cp1252")
    refusal = cli.refusal("monitor", path, "--check")
    assert "line 8" in refusal and "UTF-8" in refusal


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("database", "databse", "databse is not a known key; did you mean 'database'?"),
        ('database = "results.db"', "", "database is missing"),
        ("results.db", "absent/results.db", "absent doesn't exist"),
        ('"zeromq"', '"mqtt"', "sources[1].kind: there is no source 'mqtt'"),
        ('kind = "zeromq"', "", "sources[1].kind"),
        ("connect", "conect", "sources[1].conect is not a known key; did you mean 'connect'?"),
        ("[[sources]]", "[sources]", "sources is {"),
        ("model =", "modle =", "instruments.Kühler.modle is not a known key; did you mean 'model'"),
        ("nir.model", "lost.model", "instruments.Kühler.model: "),
        ("nir.model", "C:\\models\\a.model", "single quotes"),
        ('profile = "nir"', "", "doesn't know instrument 'Kühler'"),
        ('"nir"', '"mir"', "instruments.Kühler.profile: nir.model doesn't know instrument 'mir'"),
        ('"nir"', '"nir"\npersistence = 0', "instruments.Kühler.persistence is 0"),
        ('"nir"', '"nir"\nsilence = "1 min"', "instruments.Kühler.silence is '1 min'"),
        ('"nir"', '"nir"\nspecifications.fat.low = 1', "specifications.fat: nir.model has no such"),
        ('"nir"', '"nir"\nspecifications.C0.low = 1', "specifications.C0: nir.model has no such"),
        ('"nir"', '"nir"\nspecifications.c0 = {low = 2, high = 1}', "c0: low must be less"),
        ('"nir"', '"nir"\nspecifications.c0 = {target = 2}', "c0: give both target and drift"),
        ('"nir"', '"nir"\nspecifications.c0 = {hihg = 2}', "did you mean 'high'"),
        ('"nir"', '"nir"\nspecifications.c0.low = nan', "c0.low is nan"),
        (
            '"nir"',
            '"nir"\n[status]\nprot = 1',
            "status.prot is not a known key; did you mean 'port'",
        ),
        ('"nir"', '"nir"\n[status]\nhost = "0.0.0.0"', "set allow_unauthenticated = true"),
        ('"nir"', '"nir"\nproducts.oil.modle = "a"', "products.oil.modle is not a known key; did"),
        ('"nir"', '"nir"\nproducts.oil.model = "lost"', "Kühler.products.oil.model: "),
        ('model = "nir.model"', "", "instruments.Kühler: model is missing"),
        ('"nir"', "nir", "line 10"),
        ("model =", "model\xa0=", r"correct 'model\xa0= "),
    ],
)
def test_a_mistake_is_named_with_its_key(path, old, new, words):
    path.write_text(TEXT.replace(old, new), "utf-8")
    assert words in cli.refusal("monitor", path, "--check")


FOLDER = {"kind": "folder", "path": ".", "instrument": "Kühler"}
ACKED = {"kind": "zeromq-acked", "bind": "tcp://127.0.0.1:5557"}
CURVE = ACKED | {"secret_key": "a.key_secret", "allowed_keys": {"a.key": ["Kühler"]}}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({}, "Kühler: nir.model"),
        ({"sources": [FOLDER | {"instrument": "kühler"}]}, "instrument: [instruments] has no 'k"),
        ({"sources": [CURVE | {"allowed_keys": {"a.key": ["K"]}}]}, "[instruments] has no 'K'"),
        ({"sources": [FOLDER | {"path": "absent"}]}, "absent is not a folder"),
        ({"sources": [FOLDER | {"ledger": "../absent/ledger"}]}, "absent doesn't exist"),
        ({"sources": [CURVE | {"secret_key": "absent"}]}, "absent: No such file"),
        ({"sources": [CURVE | {"allowed_keys": {"absent": ["Kühler"]}}]}, "absent: No such file"),
        ({"sources": [ACKED, ACKED | {"bind": "tcp://localhost:5557"}]}, "sources[2]: port 5557"),
        ({"sources": [ACKED | {"bind": "ipc://a"}] * 2}, "ipc://a is listened on twice"),
        ({"sinks": [{"kind": "prometheus", "port": 8750}], "status": {}}, "sinks[1]: port 8750"),
    ],
)
def test_the_check_finds_what_would_keep_a_source_or_sink_from_working(path, tables, words):
    def write(**tables):
        instruments = {"Kühler": {"model": "nir.model", "profile": "nir"}}
        config = {"database": "r.db", "sources": [FOLDER, CURVE], "instruments": instruments}
        path.write_text("".join(f"{k} = {toml(v)}\n" for k, v in (config | tables).items()))

    cli.run("keygen", path.with_name("a"))
    write(**tables)
    if tables:
        assert words in cli.refusal("monitor", path, "--check")
    else:
        assert words in cli.run("monitor", path, "--check").stdout


def test_a_model_named_in_place_of_the_configuration_is_refused(path):
    assert "nir.model is not valid TOML" in cli.refusal(
        "monitor", "nir.model", "--check", cwd=path.parent
    )


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("CREATE TABLE accounts (name)", "not a sigmaspec results database"),
        (f"PRAGMA application_id = {_schema.APPLICATION_ID}; PRAGMA user_version = 99", "newer"),
        (None, "not a database"),
    ],
)
def test_a_foreign_or_newer_database_is_refused_and_left_alone(path, script, words):
    database = path.with_name("results.db")
    if script is None:
        database.write_text("sample,1,2\n" * 100)
    else:
        with closing(sqlite3.connect(database)) as connection:
            connection.executescript(script)
    before = database.read_bytes()
    assert words in cli.refusal("monitor", path, "--check")
    assert words in cli.refusal("results", database)
    with pytest.raises(ValueError, match=words), _schema.opened(database, "rwc"):
        pass
    assert database.read_bytes() == before


def test_a_later_release_migrates_whole_or_not_at_all(tmp_path, monkeypatch):
    path = tmp_path / "results.db"
    with _schema.opened(path, "rwc") as db:
        db.execute("INSERT INTO events (time, kind, detail) VALUES (1, 'start', 'kept')")
    released, step = _schema.MIGRATIONS, "ALTER TABLE events ADD COLUMN extra"

    monkeypatch.setattr(_schema, "MIGRATIONS", [*released, f"{step}; SELECT * FROM nothing"])
    with pytest.raises(ValueError, match="nothing"), _schema.opened(path, "rwc"):
        pass
    monkeypatch.setattr(_schema, "MIGRATIONS", [*released, step])
    assert "older schema version" in cli.refusal("results", path)
    with _schema.opened(path, "rwc") as db:
        assert db.execute("SELECT detail, extra FROM events").fetchall() == [("kept", None)]
