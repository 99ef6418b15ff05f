import pytest

from xcg_benchmarks.cli import main


@pytest.fixture
def xcg(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, checks its exit code, and returns all it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        returned = main(command.split())
        printed = "".join(capsys.readouterr())
        assert returned == code, printed
        return printed

    return run
