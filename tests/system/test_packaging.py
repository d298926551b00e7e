"""What `make install` and `make deb` deliver, and that it all describes the same programs."""

import os
import re

import pytest

from harness import BIN, REPOSITORY, run

PROGRAMS = ("replicactl", "replicad", "replica-witness", "replica-ft")
CONFIGS = {"replicad": "replicad.conf", "replica-witness": "witness.conf"}
NO_KEYS = {"--config", "--help", "--version"}
COMPLETE = """. /usr/share/bash-completion/bash_completion
. "$0"
for COMP_LINE; do
    read -ra COMP_WORDS <<<"$COMP_LINE"
    [[ $COMP_LINE == *' ' ]] && COMP_WORDS+=("")
    COMP_CWORD=$((${#COMP_WORDS[@]} - 1)) COMP_POINT=${#COMP_LINE} COMPREPLY=()
    _replicafs
    echo "${COMPREPLY[*]}"
done"""


def make(*words, **options):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")}
    return run("make", "-s", "-C", REPOSITORY, *words, env=environment, **options)


def install(*words, **options):
    return make(f"PREBUILT={BIN}", *words, **options)


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefix")
    install("install", f"PREFIX={folder}")
    return folder


def listed(text, heading):
    """The first word of each entry under a heading of the help."""
    section = re.search(rf"^{heading}.*\n((?:  .*\n)+)", text, re.M)
    return re.findall(r"^  ([-a-z]+)", section[1], re.M) if section else []


@pytest.fixture(scope="module")
def helps():
    """The help of each program and each command, by what is typed before --help."""
    found = {}
    for program in PROGRAMS:
        found[program] = run(BIN / program, "--help").stdout
        for command in listed(found[program], "Commands"):
            found[f"{program} {command}"] = run(BIN / program, command, "--help").stdout
    assert "--accept-data-loss" in listed(found["replicactl promote"], "Options")
    assert "nfs-allow" in listed(found["replicactl set"], "Settings")
    return found


def complete(prefix, *lines):
    script = prefix / "share/bash-completion/completions" / lines[0].split()[0]
    output = run("bash", "-c", COMPLETE, script, *lines,
                 env={"PATH": f"{prefix}/bin:/usr/bin:/bin"}).stdout
    return [line.split() for line in output.splitlines()]


def test_each_help_has_an_example(helps):
    for name, text in helps.items():
        assert re.search(rf"^Examples:\n(  .*\n)*  {name}\b", text, re.M), name


@pytest.mark.parametrize("program", PROGRAMS)
def test_the_man_page_has_each_command_with_its_flags_and_no_others(prefix, helps, program):
    page = (prefix / f"share/man/man8/{program}.8").read_text().replace("\\-", "-")
    parts = dict(re.findall(r"^\.S[HS] (\S+)(.*?)(?=^\.S[HS] |\Z)", page, re.M | re.S))

    def entries(part):
        return set(re.findall(r"^\.TP\n\.B[IR]? (\S+)", parts[part], re.M))
    assert entries("OPTIONS") == set(listed(helps[program], "Options"))
    commands = listed(helps[program], "Commands")
    assert set(commands) == {part for part in parts if part.islower()}
    for command in commands:
        flags = set(listed(helps[f"{program} {command}"], "Options"))
        assert entries(command) == flags - entries("OPTIONS"), command
    if "set" in commands:
        assert entries("SETTINGS") == set(listed(helps["replicactl set"], "Settings"))


def test_the_man_pages_format_cleanly(prefix):
    pages = list(prefix.glob("share/man/man?/*"))
    assert len(pages) == 5
    for page in pages:
        result = run("groff", "-man", "-ww", "-Tutf8", page)
        assert not result.stderr and not re.search("@[A-Z]+@", page.read_text())


def test_the_reference_has_each_command_flag_and_setting(helps):
    reference = (REPOSITORY / "docs/reference/commands.md").read_text()
    for name, text in helps.items():
        rows = "\n".join(re.findall(rf"^\| `{name.split()[-1]}\b.*", reference, re.M))
        assert rows or " " not in name, name
        for flag in set(listed(text, "Options")) - {"--help", "--version", "--state"}:
            assert flag in (rows if " " in name else reference), (name, flag)
        for key in listed(text, "Settings"):
            assert f"| `{key}` |" in reference


@pytest.mark.parametrize("program", CONFIGS)
def test_the_config_file_has_each_key_with_its_default(prefix, helps, program):
    text = (prefix / "etc/replicafs" / CONFIGS[program]).read_text()
    values = dict(re.findall(r"^#?([-a-z]+) = ?(.*)", text.replace(str(prefix), ""), re.M))
    assert {f"--{key}" for key in values} == set(listed(helps[program], "Options")) - NO_KEYS
    page = (prefix / "share/man/man5/replicad.conf.5").read_text().replace("\\-", "-")
    for key, value in values.items():
        assert not value or re.search(rf"--{key} .*\(default: {re.escape(value)}\)", helps[program])
        assert re.search(rf"^\.BR? {key}( |$)", page, re.M)


@pytest.mark.parametrize("program", CONFIGS)
def test_the_config_file_is_accepted_with_each_default_in_force(prefix, tmp_path, program):
    config = tmp_path / "all.conf"
    config.write_text(re.sub(r"^#(?=[-a-z]+ =)", "",
                             (prefix / "etc/replicafs" / CONFIGS[program]).read_text(), flags=re.M))
    assert f"cannot open {prefix}/etc/replicafs/" in run(BIN / program, "--config", config,
                                                         code=1).stderr


@pytest.mark.parametrize("program", PROGRAMS)
def test_completion_offers_each_command_and_flag(prefix, helps, program):
    names = [name for name in helps if name.split()[0] == program]
    first, *flags = complete(prefix, f"{program} ", *(f"{name} --" for name in names))
    assert first == (listed(helps[program], "Commands") or listed(helps[program], "Options"))
    assert flags == [listed(helps[name], "Options") for name in names]


def test_completion_offers_directories_settings_and_values(prefix, helps, single):
    single.ctl("snapshot", "vms", "create", "monday")
    ctl = f"replicactl --state {single.state}"
    keys = listed(helps["replicactl set"], "Settings")
    cases = {
        f"{ctl} sw": ["switchover"],
        f"{ctl} pair v": ["vms"],
        f"{ctl} pair --peer b v": ["vms"],
        f"{ctl} pair vms --peer ": [],
        f"{ctl} wait vms --for ": ["in-sync", "serving"],
        f"{ctl} standby vms ": ["start", "stop"],
        f"{ctl} snapshot vms d": ["delete", "diff"],
        f"{ctl} snapshot vms diff monday m": ["monday"],
        f"{ctl} export vms --snapshot ": ["monday"],
        f"{ctl} get vms ": keys,
        f"{ctl} set vms strict=no ": [f"{key}=" for key in keys],
        f"{ctl} export vms {prefix}/sh": [f"{prefix}/share"],
        f"{ctl} nonsense ": [],
        "replicactl --state /nowhere pair v": [],
    }
    assert dict(zip(cases, complete(prefix, *cases))) == cases


@pytest.mark.parametrize("program, worst_exposure", [("replicad", 60), ("replica-witness", 20)])
def test_systemd_accepts_the_unit_and_finds_it_confined(prefix, program, worst_exposure):
    unit = prefix / f"lib/systemd/system/{program}.service"
    result = run("systemd-analyze", "verify", "--recursive-errors=no", unit,
                 env={**os.environ, "MANPATH": str(prefix / "share/man")})
    assert program not in result.stderr
    run("systemd-analyze", "security", "--offline=true", f"--threshold={worst_exposure}", unit)


def files_under(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def test_install_keeps_an_edited_config_and_uninstall_keeps_all_that_is_the_users(tmp_path):
    stage = tmp_path / "a stage"
    install("install", f"DESTDIR={stage}")
    unit = (stage / "usr/local/lib/systemd/system/replicad.service").read_text()
    assert "=/usr/local/bin/replicad --config /etc/replicafs/replicad.conf\n" in unit
    assert "usr/local/share/doc/replicafs/examples/replicafs-alerts.yml" in files_under(stage)

    config = stage / "etc/replicafs/replicad.conf"
    shipped = config.read_text()
    config.write_text("name = mine\n")
    manual = stage / "usr/local/share/doc/replicafs/docs"
    (manual / "of-an-earlier-version.md").touch()
    assert "Kept" in install("install", f"DESTDIR={stage}").stdout
    assert files_under(manual) == files_under(REPOSITORY / "docs")
    assert config.with_suffix(".conf.new").read_text() == shipped
    assert not (stage / "etc/replicafs/witness.conf.new").exists()

    install("uninstall", f"DESTDIR={stage}")
    assert config.read_text() == "name = mine\n"
    assert all(name.startswith("etc/") for name in files_under(stage))


@pytest.mark.parametrize("folder", ["/opt/two words", "/opt/100%", "relative"])
def test_install_refuses_a_prefix_that_a_unit_would_misread(tmp_path, folder):
    result = install("install", f"DESTDIR={tmp_path}/", f"PREFIX={folder}", code=2)
    assert "use an absolute path" in result.stderr and not files_under(tmp_path)


def test_the_witness_makes_keys_with_no_other_program(tmp_path):
    install("install-witness", f"PREFIX={tmp_path}")
    witness = tmp_path / "bin/replica-witness"
    assert list(witness.parent.iterdir()) == [witness]
    run(witness, "keygen", tmp_path / "cluster")
    run(witness, "keygen", "--witness-from", tmp_path / "cluster", tmp_path / "own")
    run(BIN / "replicactl", "keygen", "--witness-from", tmp_path / "cluster", tmp_path / "other")
    assert (tmp_path / "own").read_text() == (tmp_path / "other").read_text()
    assert (tmp_path / "own").stat().st_mode & 0o777 == 0o600
    assert "already exists" in run(witness, "keygen", tmp_path / "own", code=1).stderr


def test_the_package_has_the_version_and_the_libraries_of_the_build():
    version = run(BIN / "replicad", "--version").stdout.split()[1]
    assert (REPOSITORY / "debian/changelog").read_text().startswith(f"replicafs ({version}) ")
    libraries = re.findall(r"^(lib\S+) +build", (REPOSITORY / "packages.txt").read_text(), re.M)
    declared = re.findall(r"^ +(lib\S+),$", (REPOSITORY / "debian/control").read_text(), re.M)
    assert set(declared) == set(libraries) - {"libc6-dev"}


def test_the_runbook_explains_each_state_and_problem():
    runbook = " ".join((REPOSITORY / "docs/guide/runbook.md").read_text().split())
    source = (REPOSITORY / "repl/status.c").read_text()
    for left_out in (r"\\\n", r"(?s)/\*.*?\*/", r"#.*", r'"\s*\n\s*"',
                     r'advice->action =("[^"]*"|[^";])*;'):
        source = re.sub(left_out, "", source)
    phrases = {phrase.strip(" ,.:()") for text in re.findall(r'"([^"]*)"', source)
               for phrase in text.split("%s")}
    assert {"no-quorum", "its resync has not finished"} < phrases
    assert not [phrase for phrase in phrases if phrase not in runbook]


@pytest.mark.torture
@pytest.mark.time_limit(1800)
def test_lintian_finds_nothing(tmp_path):
    make("deb", f"BUILD={tmp_path}", timeout=1500)
    run("lintian", "--allow-root", "--no-override", "--fail-on=error,warning",
        *tmp_path.glob("deb/*.changes"), timeout=300)
